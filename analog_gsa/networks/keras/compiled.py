"""Compiled passes that several threads can use at once.

No two threads may be inside one compiled function. oneDNN's convolution with a fused addition
(TensorFlow's `MklConvOp`) keeps its buffers in the operation itself, so the second thread replaces
them under the first, which then crashes or returns wrong numbers. Every trace has operations of
its own, so each caller borrows a whole copy.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from ...errors import InputError
from .backend import lock, tf
from .outputs import joined

Pass = Callable[..., list[tf.Tensor]]
"""A compiled function from tensors, such as (weights, *inputs), to a list of tensors."""
T = TypeVar("T")


class Copies(Generic[T]):
    """Lends out what `make` compiles for given shapes, and compiles more when all are in use."""

    def __init__(self, make: Callable[[list[tf.TensorSpec]], T]) -> None:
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


def compile_pass(forward: Pass, specs: list[tf.TensorSpec]) -> Pass:
    return tf.function(lambda *x: forward(*x), autograph=False).get_concrete_function(*specs)


@dataclass(frozen=True)
class Traced:
    """The tensors of a pass forward that its caller wants."""

    outputs: list[tf.Tensor]
    sources: list[tf.Tensor]
    """The pass back gives the gradient with respect to each of these."""
    shown: list[tf.Tensor] = field(default_factory=list)
    """The pass forward gives the values of these, beside the outputs."""


PassBack = Callable[[np.ndarray], list[np.ndarray]]
"""It maps a direction (n, k) to each source's gradient of `(direction * outputs).sum()`."""


class Differentiated:
    """One trace, cut into a pass forward and a pass back, so that Python can run between them.

    Without `back` there is no pass back, and so the network needs no gradients.
    """

    def __init__(
        self, forward: Callable[..., Traced], specs: list[tf.TensorSpec], back: bool = True
    ) -> None:
        def both(*arguments: tf.Tensor) -> list[tf.Tensor]:
            with tf.GradientTape() as tape:
                tape.watch(arguments[0])
                traced = forward(*arguments)
                flat = joined(traced.outputs, specs[-1].shape[0])
            self._counts = len(traced.outputs), len(traced.outputs) + len(traced.shown)
            results = [tf.identity(tensor) for tensor in (*traced.outputs, *traced.shown)]
            probe = tf.identity(tf.zeros_like(flat))  # a place to feed
            self._forward_ops = set(probe.graph.get_operations()) - {probe.op}
            slopes = gradients(tape, flat, traced.sources, probe, "The network") if back else []
            self._ends = results, probe, slopes
            return [*results, probe, *slopes]

        whole = tf.compat.v1.wrap_function(both, specs)
        results, probe, slopes = self._ends
        kept = _read_by(slopes, probe, self._forward_ops)
        self._forward = _part(whole, whole.inputs[: len(specs)], [*results, *kept])
        if back:
            self._backward = _part(whole, [probe, *kept], slopes)

    def __call__(
        self, arrays: Sequence[np.ndarray]
    ) -> tuple[list[np.ndarray], list[np.ndarray], PassBack]:
        """Run on (weights, *inputs). Return the outputs, the shown values and the pass back."""
        results = self._forward(*map(tf.constant, arrays))
        outputs, wanted = self._counts
        values, kept = [tensor.numpy() for tensor in results[:wanted]], results[wanted:]

        def back(direction: np.ndarray) -> list[np.ndarray]:
            probe = tf.constant(np.asarray(direction, np.float32))
            return [slope.numpy() for slope in self._backward(probe, *kept)]

        return values[:outputs], values[outputs:], back


def gradients(
    tape: tf.GradientTape,
    value: tf.Tensor,
    sources: list[tf.Tensor],
    direction: tf.Tensor | None,
    what: str,
) -> list[tf.Tensor]:
    """Differentiate `(direction * value).sum()`. If there is no gradient, blame `what`."""
    try:
        slopes, cause = tape.gradient(value, sources, direction), ""
    except LookupError as error:
        slopes, cause = [], f" ({error})"
    if all(slope is None for slope in slopes):
        raise InputError(
            f"{what} has no gradient with respect to the weights{cause}. Use 'method: binned'."
        )
    return [
        tf.zeros_like(source) if slope is None else tf.convert_to_tensor(slope)
        for source, slope in zip(sources, slopes, strict=True)
    ]


def _part(
    whole: tf.types.experimental.ConcreteFunction, given: list[tf.Tensor], wanted: list[tf.Tensor]
) -> Pass:
    # Compiled again, because a pruned function formats all its arguments as text on every call.
    return compile_pass(
        whole.prune(given, wanted), [tf.TensorSpec(x.shape, x.dtype) for x in given]
    )


def _read_by(
    slopes: list[tf.Tensor], probe: tf.Tensor, forward_ops: set[tf.Operation]
) -> list[tf.Tensor]:
    """Find the tensors of the pass forward that the pass back reads, apart from constants."""
    kept, seen, pending = [], {probe.ref()}, list(slopes)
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
