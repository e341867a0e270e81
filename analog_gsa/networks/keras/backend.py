"""TensorFlow and Keras, imported without their start-up chatter."""

import os
import platform
import sys
import tempfile
import threading
from typing import TypeAlias

import numpy as np

from ..._support._imports import heavy_import

os.environ.setdefault("KERAS_BACKEND", "tensorflow")
if platform.machine() in ("x86_64", "AMD64"):
    # TensorFlow leaves oneDNN off on some processors; it makes backward passes 1.5 times as fast.
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")
_quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"

# The first messages come from C++ before it reads the log level.
sys.stderr.flush()
_stderr = os.dup(2)
with tempfile.TemporaryFile() as _sink, heavy_import():
    try:
        if _quiet:
            os.dup2(_sink.fileno(), 2)
        import keras
        import tensorflow as tf

        tf.config.list_physical_devices()
    finally:
        os.dup2(_stderr, 2)
        os.close(_stderr)

lock = threading.RLock()
"""Held to trace a function, or to run operations eagerly.

All threads share one instance of each eager operation, and oneDNN's are not safe to share (see
`compiled`). Tracing also stands in for the layers' own methods while it lasts.
"""

Array: TypeAlias = np.ndarray | tf.Tensor
"""A NumPy array or a tensor, since TensorFlow's operations take either."""

__all__ = ["Array", "keras", "lock", "tf"]
