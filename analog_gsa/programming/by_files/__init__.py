"""Programming a chip through files, by replaying a procedure on the answers so far."""
