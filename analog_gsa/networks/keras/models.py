"""Loading the bundled models and users' own."""

import hashlib
from pathlib import Path

from ..._support._bundled_files import bundled
from ...data import downloads
from ..torch_file import read_state_dict
from .backend import keras
from .files.reader import read_model
from .packing import pack, unpack
from .resnet import build_resnet14

__all__ = ["load_model", "pack", "unpack"]


def load_model(name: str, data_dir: Path | None) -> tuple[keras.Model, str]:
    """The Keras model for "satellite", "resnet14" or a path, and its file's SHA-256."""
    if name == "resnet14":
        path = downloads.obtain(downloads.RESNET14, data_dir)
        model = build_resnet14(read_state_dict(path))
    else:
        path = bundled("models") / "satellite.keras" if name == "satellite" else Path(name)
        model = read_model(path)
    with path.open("rb") as file:
        return model, hashlib.file_digest(file, "sha256").hexdigest()
