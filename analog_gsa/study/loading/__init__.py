"""From an experiment's settings to its network, images, metrics and devices."""
