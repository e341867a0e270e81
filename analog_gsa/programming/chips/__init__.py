"""Chips: what a driver must do, the bench that procedures use it through, and simulated ones."""
