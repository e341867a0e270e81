"""Which layers make a network sensitive, and what would help."""
