"""The run folder: typed results, their stored formats, and migrations."""
