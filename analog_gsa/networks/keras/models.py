"""Loading the bundled models and users' own."""

import hashlib
import warnings
from pathlib import Path
from typing import Any

from ..._bundled_files import bundled
from ...errors import InputError
from .. import downloads
from ..torch_file import read_state_dict
from .backend import keras
from .packing import pack, unpack
from .resnet import build_resnet14

__all__ = ["load_model", "pack", "unpack"]


def load_model(name: str, data_dir: Path | None) -> tuple[Any, str]:
    """The Keras model for "satellite", "resnet14" or a path, and its file's SHA-256."""
    if name == "resnet14":
        path = downloads.obtain(downloads.RESNET14, data_dir)
        model = build_resnet14(read_state_dict(path))
    else:
        path = bundled("models") / "satellite.keras" if name == "satellite" else Path(name)
        model = _read(path)
    with path.open("rb") as file:
        return model, hashlib.file_digest(file, "sha256").hexdigest()


def _read(path: Path) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            return keras.saving.load_model(path, compile=False, safe_mode=True)
    except Exception as error:  # a damaged file can fail anywhere in Keras, zipfile or h5py
        cause = str(error).strip().split("\n")[0][:300].rstrip(".")
        raise InputError(
            f"network.model: Keras cannot load {path} ({cause}). Save the whole model with "
            "model.save('name.keras'), using Keras's own layers and no Lambda."
        ) from None
