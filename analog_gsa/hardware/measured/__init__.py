"""Devices that are described by a user's own measurements."""
