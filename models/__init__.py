"""The satellite network, and how it is trained."""
