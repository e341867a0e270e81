"""The plan that reads single devices: choosing its cells, checking reads, and new targets."""
