"""Fitting a network's scaling to its devices, on calibration examples."""
