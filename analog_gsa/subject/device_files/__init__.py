"""Reading the files that describe a device: its measurements, and its map of defects."""
