"""Where the bundled experiments and models are."""

from pathlib import Path


def bundled(folder: str) -> Path:
    """Return the folder `experiments` or `models`, inside the package or else beside it."""
    package = Path(__file__).parents[1]
    inside = package / "_bundled" / folder
    return inside if inside.is_dir() else package.parent / folder
