"""Speed and memory, beside the alternatives, in one run."""
