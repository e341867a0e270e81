"""Examples: their container, the readers of users' files and loaders, and the bundled sets."""
