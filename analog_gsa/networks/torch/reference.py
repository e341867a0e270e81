"""The model as its author wrote it, against which our way of running it is checked."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext

import numpy as np

from ...data.examples import Examples
from ...errors import InputError
from ..outputs import Outputs
from ..signals import NoSignals
from . import copies, feeding, returned
from .backend import Tensor, nn, torch
from .borrowing import RevealingCompiledCode
from .calls import Given
from .sites import Site
from .trace import Plain, Trace, record


class Reference:
    """A private copy in eval mode and float32, how to call it, and its first outputs."""

    def __init__(self, model: nn.Module, source: str, examples: Examples) -> None:
        self.model = copies.private_copy(model, source)
        arrays = list(model.parameters())
        self.device = arrays[0].device if arrays else torch.device("cpu")
        self.in_float32 = any(a.is_floating_point() and a.dtype != torch.float32 for a in arrays)
        self.source = source
        self._originals = {id(array) for array in (*arrays, *model.buffers())}
        self._borrows = any(map(copies.is_lent, arrays))
        self.examples = feeding.first(examples, 5)
        self.feed = feeding.find_feed(self.model, examples, self._attempt, source)
        self.layouts = returned.layouts_of(*self._attempt(self.feed), source)
        running = copies.twin(self.model)
        first = self._outputs(running, self.examples)
        self.outputs, self.shapes = first.joined, first.shapes
        self._again = self._outputs(running, self.examples).joined

    def _run(self, model: nn.Module, feed: feeding.Feed, examples: Examples) -> dict[str, Tensor]:
        inputs = feed.tensors(examples, self.device)
        with Plain(self.in_float32, self._originals):
            return returned.by_name(feed.call(model, inputs))

    def _attempt(self, feed: feeding.Feed) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        with RevealingCompiledCode() if self._borrows else nullcontext():
            two, three = (
                self._run(copies.twin(self.model), feed, self.examples[:n]) for n in (2, 3)
            )
        return two, three

    def _outputs(self, model: nn.Module, examples: Examples) -> Outputs:
        with explained(self.source):
            outputs = self._run(model, self.feed, examples)
            raw, shapes = returned.joined(outputs, self.layouts, len(examples))
            return Outputs(raw.detach().cpu().numpy(), shapes)

    def trace(self, model: nn.Module) -> Trace:
        """Trace a pass of two examples through a twin of `model`."""

        def one_pass(earlier: Trace | None) -> Trace:
            inputs = self.feed.tensors(self.examples[:2], self.device)
            return record(copies.twin(model), inputs, self.feed.call, self.in_float32, earlier)

        with explained(self.source):
            return one_pass(one_pass(None))

    def agrees(self, outputs: np.ndarray, rows: slice = slice(None)) -> bool:
        """Whether `outputs`, for these rows of the examples, are the model's to rounding."""
        share = 1e-4 if self.device.type == "cpu" else 5e-3  # GPUs may convolve with 10 bits
        tolerance = share * np.abs(self.outputs).max()
        return bool(np.abs(outputs - self.outputs[rows]).max() <= tolerance)

    def require_repeatable(self, trace: Trace) -> None:
        """Refuse a model whose outputs depend on anything but its weights and one example."""
        if not np.isfinite(self.outputs).all():
            raise InputError(
                f"{self.source}: the model's outputs are NaN or infinite without any errors. "
                "Check its weights, and the preprocessing."
            )
        random = [step for step in trace.steps if _is_random(step.name, step.kwargs)]
        if random or not self.agrees(self._again):
            cause = "it draws random numbers, or keeps a state from one call to the next"
            if random:
                place = f"'{random[0].modules[-1]}'" if any(random[0].modules) else "its forward"
                cause = f"{place} calls {random[0].name}"
            raise InputError(
                f"{self.source}: two passes over the same examples differ in eval mode: {cause}. "
                "Pass training=self.training to dropout, and remove other noise and state."
            )
        others = slice(3, 1, -1)  # with other neighbours, on both sides
        if self.agrees(
            self._outputs(copies.twin(self.model), self.examples[others]).joined, others
        ):
            return
        problem = f"{self.source}: an example's outputs depend on the others in its batch"
        if trace.branches:
            warnings.warn(f"{problem}, so results depend on the batches.", stacklevel=2)
            return
        if any(s.name == "batch_norm" and s.given.get("training") for s in trace.steps):
            raise InputError(
                f"{problem}: a batch normalization has no running statistics, or stays in training "
                "mode. Give it track_running_stats=True."
            )
        raise InputError(
            f"{problem}. Give recurrent and attention layers batch_first=True, and take no mean "
            "or maximum over the batch."
        )


def require_no_hidden_use(
    analog: Sequence[Site], substituted: Callable[[], np.ndarray], source: str
) -> None:
    """Refuse a model whose outputs still depend on the weights that were `substituted`."""
    expected = substituted()

    def still_matter(sites: Sequence[Site]) -> bool:
        saved = [(array, array.data) for site in sites for array in site.product.arrays]
        try:
            for array, _ in saved:  # their memory may be the user's, and so is set aside
                array.data = array.new_full((), np.nan).expand(array.shape)
            return not np.allclose(substituted(), expected, rtol=1e-3, atol=1e-6)
        except InputError:  # it ran with them
            return True
        finally:
            for array, values in saved:
                array.data = values

    # Lookups, and an array's digital thirds, do read the model's own.
    whole = [site for site in analog if site.product.third is None]
    suspects = [site for site in whole if site.other_uses == site.direct_uses]
    if still_matter(suspects):
        culprit = next((site for site in suspects if still_matter([site])), suspects[0])
        raise InputError(
            f"{source}: the weights of layer '{culprit.name}' go to TorchScript or other compiled "
            "code, where they cannot be given errors. List the layer under network.digital."
        )


def _is_random(name: str, kwargs: Given) -> bool:
    """Recognize active dropout by its name, since a small rate can leave two passes equal."""
    return "dropout" in name and bool(kwargs.get("training")) and bool(kwargs.get("p"))


@contextmanager
def explained(source: str) -> Iterator[None]:
    """Turn a failure inside the model into an error that names it."""
    try:
        yield
    except MemoryError:
        raise
    except InputError as error:
        kind = NoSignals if isinstance(error, NoSignals) else InputError
        raise kind(f"{source}: {str(error).rstrip('.')}.") from None
    except Exception as error:  # the user's own code
        raise InputError(
            f"{source}: the model fails on these examples, with {type(error).__name__}: {error}"
        ) from error
