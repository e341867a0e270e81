"""Loading the bundled models and users' own."""

import hashlib
from pathlib import Path

import numpy as np

from ..._support._bundled_files import bundled
from ...data import downloads
from ..torch_file import read_state_dict
from .backend import keras
from .files.reader import read_model
from .packing import pack, unpack

__all__ = ["load_model", "pack", "unpack"]


def load_model(name: str, data_dir: Path | None) -> tuple[keras.Model, str]:
    """Load "satellite", "resnet14" or a path. Return the model and its file's SHA-256."""
    if name == "resnet14":
        path = downloads.obtain(downloads.RESNET14, data_dir)
        model = build_resnet14(read_state_dict(path))
    else:
        path = bundled("models") / "satellite.keras" if name == "satellite" else Path(name)
        model = read_model(path)
    with path.open("rb") as file:
        return model, hashlib.file_digest(file, "sha256").hexdigest()


def build_resnet14(state: dict[str, np.ndarray]) -> keras.Model:
    """Rebuild CrossSim's CIFAR-10 ResNet-14 from its state dict, with the same names and logits."""
    layers = keras.layers

    def convolve(
        x: keras.KerasTensor, conv: str, norm: str, stride: int = 1, epsilon: float = 1e-5
    ) -> keras.KerasTensor:
        kernel = state[f"{conv}.weight"].transpose(2, 3, 1, 0)
        bias = [state[f"{conv}.bias"]] if f"{conv}.bias" in state else []
        padding = "same"
        if stride > 1:  # PyTorch pads every side; TensorFlow's "same" would pad only two
            padding = "valid"
            if len(kernel) > 1:
                x = layers.ZeroPadding2D(1, name=f"{conv}.pad")(x)
        layer = layers.Conv2D(
            kernel.shape[-1], len(kernel), stride, padding, use_bias=bool(bias), name=conv
        )
        batch_norm = layers.BatchNormalization(epsilon=epsilon, name=norm)
        x = batch_norm(layer(x))
        layer.set_weights([kernel, *bias])
        parts = ("weight", "bias", "running_mean", "running_var")
        batch_norm.set_weights([state[f"{norm}.{part}"] for part in parts])
        return x

    image = keras.Input((32, 32, 3))
    x = layers.ReLU()(convolve(image, "conv1", "bn1", epsilon=1e-3))
    for block in (f"res{stage}.{k}" for stage in (1, 2, 3) for k in (0, 1)):
        stride = 2 if f"{block}.downsample.0.weight" in state else 1
        y = layers.ReLU()(convolve(x, f"{block}.conv1", f"{block}.bn1", stride))
        y = convolve(y, f"{block}.conv2", f"{block}.bn2")
        if stride > 1:
            x = convolve(x, f"{block}.downsample.0", f"{block}.downsample.1", stride)
        x = layers.ReLU()(layers.Add()([y, x]))
    classifier = layers.Dense(10, name="classifier.2")
    logits = classifier(layers.GlobalAveragePooling2D()(x))
    classifier.set_weights([state["classifier.2.weight"].T, state["classifier.2.bias"]])
    return keras.Model(image, logits, name="resnet14")
