"""Telling the formats apart, and loading those of Keras 3."""

import json
import re
import shutil
import tempfile
import warnings
import zipfile
from pathlib import Path

import h5py

from ....errors import InputError
from ..backend import keras, lock
from ..checks import cause_of
from .keras2 import Keras2Model, text_of
from .settings import Unreadable, for_inference, holds_code, own_layer, without_unused

_SAVE_AGAIN = "Save the whole model with model.save('name.keras')"


def read_model(path: Path) -> keras.Model:
    """Load a .keras or HDF5 file. Its contents, and not its name, tell which it is."""
    try:
        with lock, warnings.catch_warnings(action="ignore"), tempfile.TemporaryDirectory() as tmp:
            if path.is_dir():
                raise Unreadable(f"it is a folder, such as a SavedModel. {_SAVE_AGAIN}.")
            if h5py.is_hdf5(path):
                return _read_hdf5(path, Path(tmp))
            with path.open("rb") as file:
                if zipfile.is_zipfile(file):
                    return _read_archive(path, Path(tmp))
            raise Unreadable(
                f"it is cut short, or neither a .keras nor an .h5 file. {_SAVE_AGAIN}."
            )
    except Unreadable as error:
        raise InputError(f"network.model: Keras cannot load {path}: {error}") from None
    except Exception as error:  # a damaged file can fail anywhere in Keras, zipfile or h5py
        raise InputError(
            f"network.model: Keras cannot load {path}: {cause_of(error)}. {_SAVE_AGAIN}, in Keras "
            f"{keras.__version__} and with its own layers, or pass it to run_experiment(model=...)."
        ) from None


def _read_archive(path: Path, scratch: Path) -> keras.Model:
    with zipfile.ZipFile(path) as archive:
        if not {"config.json", "metadata.json"} <= set(archive.namelist()):
            raise Unreadable(f"this archive holds no Keras model. {_SAVE_AGAIN}.")
        config = json.loads(archive.read("config.json"))
        version = _numbers(json.loads(archive.read("metadata.json")).get("keras_version", "3"))
        if version < (3,):
            model = Keras2Model(config).model
            model.load_weights(archive.extract("model.weights.h5", scratch))
            return model
        # Keras reads the configuration only from an archive, so it gets a mended copy.
        with zipfile.ZipFile(scratch / "model.keras", "w") as copy:
            copy.writestr("config.json", json.dumps(_mended(config, version)))
            for name in set(archive.namelist()) - {"config.json"}:
                with archive.open(name) as old, copy.open(name, "w", force_zip64=True) as new:
                    shutil.copyfileobj(old, new)
    return keras.saving.load_model(scratch / "model.keras", compile=False, safe_mode=True)


def _read_hdf5(path: Path, scratch: Path) -> keras.Model:
    with h5py.File(path) as file:
        if "model_config" not in file.attrs:
            raise Unreadable(f"it holds weights at most, and no architecture. {_SAVE_AGAIN}.")
        config = json.loads(text_of(file.attrs["model_config"]))
        weights = file["model_weights"]
        saved_by = file.attrs.get("keras_version", weights.attrs.get("keras_version", "2"))
        version = _numbers(text_of(saved_by))
        if version < (3,):
            rebuilt = Keras2Model(config)
            rebuilt.read_weights(weights)
            return rebuilt.model
    copy = shutil.copyfile(path, scratch / "model.h5")
    with h5py.File(copy, "r+") as file:
        file.attrs["model_config"] = json.dumps(_mended(config, version))
    return keras.saving.load_model(copy, compile=False, safe_mode=True)


def _numbers(version: str) -> tuple[int, ...]:
    return tuple(map(int, re.findall(r"\d+", version)[:3]))


def _mended(part: object, version: tuple[int, ...]) -> object:
    """Reduce a Keras 3 configuration to what inference needs and the installed Keras can read."""
    if isinstance(part, list):
        return [_mended(item, version) for item in part]
    if not isinstance(part, dict):
        return part
    part = {key: value for key, value in part.items() if key != "compile_config"}
    kind, settings = own_layer(part.get("class_name")), part.get("config")
    if kind and isinstance(settings, dict) and str(part.get("module", "keras")).startswith("keras"):
        if kind is keras.layers.Lambda and not _is_own_function(settings.get("function")):
            raise holds_code(settings.get("name"))
        part["config"] = for_inference(settings)
        if version > _numbers(keras.__version__):
            part["config"] = without_unused(part["config"], kind)
    return {key: _mended(value, version) for key, value in part.items()}


def _is_own_function(function: object) -> bool:
    """Whether a Lambda only names a function, such as keras.ops.square, for Keras to look up."""
    if not isinstance(function, dict):
        return False
    return function.get("class_name") == "function" and function.get("module") != "builtins"
