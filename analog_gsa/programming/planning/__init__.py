"""Making a plan: calibration examples, the Fisher blocks, and choosing the cells."""
