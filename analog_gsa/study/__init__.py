"""Running a study: loading it, the run loop, checkpoints, clusters and reanalysis."""
