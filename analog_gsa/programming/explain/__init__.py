"""Why a network is sensitive: the share of each layer, and what would help."""
