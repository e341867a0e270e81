"""The experiment schema, the run loop, clusters and verification."""
