"""What is studied, planned for or explained: a network on a device, with data and metrics."""
