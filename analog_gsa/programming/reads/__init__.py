"""What a sound read-back looks like, and the ways in which a real one departs from it."""
