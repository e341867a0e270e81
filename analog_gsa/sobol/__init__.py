"""Statistics on arrays: partitions, estimators, screens and analytic test functions."""
