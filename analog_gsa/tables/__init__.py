"""Streaming users' own tables of samples, for `analyze`."""
