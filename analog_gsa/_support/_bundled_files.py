"""Where the bundled experiments and models are."""

from pathlib import Path


def bundled(folder: str) -> Path:
    """`experiments` or `models`: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).parents[1]
    inside = package / "_bundled" / folder
    return inside if inside.is_dir() else package.parent / folder
