"""Making a plan: calibration images, the Fisher blocks, and choosing the cells."""
