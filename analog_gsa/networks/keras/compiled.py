"""Compiled passes that several threads can use at once.

No two threads may be inside one compiled function. oneDNN's convolution with a fused addition
(TensorFlow's `MklConvOp`) keeps its buffers in the operation itself, so the second thread replaces
them under the first, which then crashes or returns wrong numbers. Every trace has operations of
its own, so each caller borrows a whole copy.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Generic, TypeVar

import numpy as np

from ...errors import InputError
from .backend import lock, tf

Pass = Callable[..., Any]
"""From tensors (weights, *inputs) to outputs (n, k)."""
T = TypeVar("T")


class Copies(Generic[T]):
    """Lends out what `make` compiles for given shapes, and compiles more when all are in use."""

    def __init__(self, make: Callable[[list[Any]], T]) -> None:
        self._make = make
        self._free: dict[tuple, list[T]] = defaultdict(list)

    @contextmanager
    def borrow(self, arrays: Sequence[np.ndarray]) -> Iterator[T]:
        free = self._free[tuple((array.shape, array.dtype) for array in arrays)]
        try:
            copy = free.pop()
        except IndexError:
            with lock:
                copy = self._make([tf.TensorSpec(array.shape, array.dtype) for array in arrays])
        try:
            yield copy
        finally:
            free.append(copy)


def compile_pass(forward: Pass, specs: list[Any]) -> Pass:
    return tf.function(lambda *x: forward(*x), autograph=False).get_concrete_function(*specs)


class Differentiated:
    """One trace, cut into a pass forward and a pass back, so that Python can run between them."""

    def __init__(self, forward: Pass, specs: list[Any]) -> None:
        def both(weights: Any, *inputs: Any) -> tuple[Any, Any, Any]:
            with tf.GradientTape() as tape:
                tape.watch(weights)
                outputs = forward(weights, *inputs)
            probe = tf.identity(tf.zeros_like(outputs))  # a place to feed
            self._forward_ops = set(probe.graph.get_operations()) - {probe.op}
            self._ends = outputs, probe, gradient(tape, outputs, weights, probe, "The network")
            return self._ends

        whole = tf.compat.v1.wrap_function(both, specs)
        outputs, probe, slopes = self._ends
        kept = _read_by(slopes, probe, self._forward_ops)
        self._forward = _part(whole, whole.inputs[: len(specs)], [outputs, *kept])
        self._backward = _part(whole, [probe, *kept], slopes)

    def __call__(
        self, arrays: Sequence[np.ndarray], probes: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """For (weights, *inputs): the outputs (n, k), and the gradients (probes, weights)."""
        outputs, *kept = self._forward(*map(tf.constant, arrays))
        outputs = outputs.numpy()
        directions = np.asarray(probes(outputs), np.float32)
        slopes = np.empty((len(directions), len(arrays[0])), np.float32)
        for row, direction in zip(slopes, directions, strict=True):
            row[:] = self._backward(tf.constant(direction), *kept)
        return outputs, slopes


def gradient(tape: Any, value: Any, source: Any, direction: Any, what: str) -> Any:
    """The gradient of `(direction * value).sum()`, or an error that names `what`."""
    try:
        slopes, cause = tape.gradient(value, source, direction), ""
    except LookupError as error:
        slopes, cause = None, f" ({error})"
    if slopes is None:
        raise InputError(
            f"{what} has no gradient with respect to the weights{cause}. Use 'method: binned'."
        )
    return tf.convert_to_tensor(slopes)


def _part(whole: Any, given: list[Any], wanted: Any) -> Pass:
    # Compiled again, because a pruned function formats all its arguments as text on every call.
    return compile_pass(
        whole.prune(given, wanted), [tf.TensorSpec(x.shape, x.dtype) for x in given]
    )


def _read_by(slopes: Any, probe: Any, forward_ops: set[Any]) -> list[Any]:
    """The tensors of the pass forward that the pass back reads, apart from constants."""
    kept, seen, pending = [], {probe.ref()}, [slopes]
    while pending:
        tensor = pending.pop()
        if tensor.ref() in seen or tensor.op.type == "Const":
            continue
        seen.add(tensor.ref())
        if tensor.op in forward_ops:
            kept.append(tensor)
            pending.extend(tensor.op.outputs)  # `prune` can feed only all of an operation's results
        else:
            pending.extend(tensor.op.inputs)
    return kept
