"""Chips: what a driver must do, the session that procedures use it through, and simulated ones."""
