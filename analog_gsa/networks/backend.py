"""TensorFlow and Keras, imported without their start-up chatter."""

import os
import sys
import tempfile

os.environ.setdefault("KERAS_BACKEND", "tensorflow")
_quiet = os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3") == "3"

# The first messages come from C++ before it reads the log level.
sys.stderr.flush()
_stderr = os.dup(2)
with tempfile.TemporaryFile() as _sink:
    try:
        if _quiet:
            os.dup2(_sink.fileno(), 2)
        import keras
        import tensorflow as tf

        tf.config.list_physical_devices()
    finally:
        os.dup2(_stderr, 2)
        os.close(_stderr)

__all__ = ["keras", "tf"]
