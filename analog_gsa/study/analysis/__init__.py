"""Indices from a table of samples, whose rows need not be independent."""
