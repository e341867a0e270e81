"""The experiment file: its keys, its reader, and what identifies a run."""
