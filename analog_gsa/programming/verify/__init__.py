"""Measuring procedures on simulated chips."""
