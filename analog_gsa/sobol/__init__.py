"""Statistics on arrays: partitions, estimators and screens."""
