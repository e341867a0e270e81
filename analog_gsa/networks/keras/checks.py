"""Refusing a model whose outputs a study could not reproduce."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ...data.examples import Examples
from ...errors import InputError
from .backend import keras, tf
from .linear import without_errors
from .outputs import joined
from .runner import Runner, named_layers
from .survey import ModelSurvey

# As shares of the largest output. Folding rounds float32 differently; the others round far more.
_FLOAT32, _GPU, _FEWER_BITS = 2e-4, 1e-2, 0.15


def cause_of(error: BaseException) -> str:
    """An error's whole message on one line, without Keras's colours and dumps of arguments."""
    text = re.sub(r"\x1b\[\d+m", "", getattr(error, "message", None) or str(error))
    text = re.split(r"\n\s*Arguments received by ", text)[0]
    text = re.sub(
        r"(?m)^.* could not be deserialized properly.*\n+(Exception encountered: )?", "", text
    )
    text = re.sub(r"Full object config: .*| using config=\{.*\}(?=\.\n)", "", text)
    text = re.sub(r"Detected at node.*?\n\n(?=\S)", "", text, flags=re.DOTALL)
    return " ".join(text.split()).rstrip(".") or type(error).__name__


@contextmanager
def blaming(source: str, what: str) -> Iterator[None]:
    """Turn a failure of the model's own code into a message, and drop its advice on speed."""
    logger = tf.get_logger()
    level = logger.level
    logger.setLevel("ERROR")
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # custom layers can raise anything
        raise InputError(f"{source}: the model {what}: {cause_of(error)}.") from error
    finally:
        logger.setLevel(level)


def require_usable(model: keras.Model, source: str) -> None:
    """Refuse what can be told without running the model."""
    if keras.backend.backend() != "tensorflow":
        raise InputError(
            f"{source}: Keras is running on {keras.backend.backend()}. Set KERAS_BACKEND to "
            "tensorflow before Keras is imported."
        )
    if not isinstance(model, keras.Model):
        raise InputError(
            f"{source}: this is a {type(model).__module__}.{type(model).__name__}, not a Keras 3 "
            "model. Wrap a layer in keras.Sequential, or save a Keras 2 model as .h5."
        )
    if not model.built or not model.weights:
        raise InputError(f"{source}: the model has no weights. Build it, and train or load them.")
    for name, layer in named_layers(model).items():
        if getattr(layer, "stateful", False):
            raise InputError(
                f"{source}: layer '{name.rstrip('/')}' is stateful, so its outputs depend on "
                "earlier batches. Rebuild it with stateful=False, and give it whole sequences."
            )


def own_outputs(runner: Runner, examples: Examples, source: str) -> np.ndarray | None:
    """Return what `predict` gives (n, k), checked to repeat, or None if Keras cannot run it."""
    variables = len(runner.model.variables)
    try:
        with blaming(source, "fails on these examples"), runner.session():
            first, second = runner.call(examples.inputs), runner.call(examples.inputs)
            alone = runner.call(examples[:1].inputs)
    except InputError:
        formats = [getattr(layer, "data_format", None) for layer in runner.layers.values()]
        if "channels_first" in formats:
            return None  # Keras's convolutions may need a GPU for that, and ours do not
        raise
    if len(runner.model.variables) != variables:
        raise InputError(
            f"{source}: some layers had no weights until now. Call the model once, and then train "
            "or load them."
        )
    for part in first:
        if not tf.is_tensor(part) or part.shape[:1] != [len(examples)] or part.dtype == tf.string:
            raise InputError(
                f"{source}: every output must be a tensor of numbers with one row per example, and "
                f"one has shape {getattr(part, 'shape', None)} for {len(examples)} examples."
            )
    outputs = joined(first, len(examples)).numpy()
    if not _close(joined(second, len(examples)).numpy(), outputs, 1e-6):
        raise InputError(
            f"{source}: the model gives other outputs each time it predicts. Remove what is random "
            "in inference: a sampling layer, or a layer that is called with training=True."
        )
    if not _close(joined(alone, 1).numpy(), outputs, _tolerance(runner)):
        raise InputError(
            f"{source}: the model's outputs for an example depend on the others in its batch. "
            "Remove statistics over the batch, such as normalization that is called with "
            "training=True."
        )
    return outputs


def require_faithful(
    runner: Runner,
    survey: ModelSurvey,
    examples: Examples,
    expected: np.ndarray | None,
    source: str,
) -> None:
    """Check that the pass with our products gives the model's `expected` outputs."""
    with blaming(source, "fails on these examples"):
        raw = joined(survey.run(examples.inputs, without_errors), len(examples))
        ours = keras.activations.get(survey.head)(raw).numpy()
    if expected is not None and not _close(ours, expected, _tolerance(runner)):
        raise InputError(
            f"{source}: computed crossbar by crossbar, outputs of up to {abs(expected).max():.3g} "
            f"differ from the model's own by {abs(ours - expected).max():.3g}. Try "
            "'network.fold_batch_norm: false', and a float32 model that is not quantized."
        )


def _tolerance(runner: Runner) -> float:
    layers = runner.layers.values()
    if any(x.quantization_mode or x.compute_dtype in ("float16", "bfloat16") for x in layers):
        return _FEWER_BITS
    return _GPU if tf.config.list_logical_devices("GPU") else _FLOAT32


def _close(found: np.ndarray, expected: np.ndarray, share: float) -> bool:
    """Whether `found` equals the first rows of `expected`."""
    largest = abs(expected[np.isfinite(expected)]).max(initial=0)
    return np.allclose(found, expected[: len(found)], 0, share * largest + 1e-6, equal_nan=True)
