"""The public functions and objects. Each imports what is slow to load only when called."""
