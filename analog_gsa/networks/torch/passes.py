"""Passes through a model in PyTorch itself, forward and back, with other weights and offsets."""

import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from functools import partial

import numpy as np

from ..._support import _threads
from ...data.examples import Examples
from ...errors import InputError
from ..network import Directions, Gradients
from ..outputs import Outputs, Shapes
from ..signals import Signals
from . import attribution, copies, returned
from .attribution import Gathering, ItemOrder, Share
from .backend import Tensor, nn, torch
from .interception import Interception, Rules, Substitution, WeightArrays
from .reference import Reference, explained
from .settings import own_settings
from .sites import Site
from .taps import Tap, Tapping

_MANY_OUTPUTS = 2**20
"""So many outputs of one pass, such as a language model's logits, are not copied."""

Loaded = Callable[[], Substitution]
"""One chip's weights and offsets on the model's device. It makes the mode for each pass."""


class Passes:
    """Computes what `Network` asks for. Each thread runs its own twin of `model`."""

    def __init__(
        self,
        model: nn.Module,
        reference: Reference,
        rules: Rules,
        analog: Sequence[Site],
        live: Collection[Site],
        channels_last: bool,
        takes_tokens: bool = False,
    ) -> None:
        """`live` has the analog sites that were seen to reach the outputs.

        `takes_tokens` is for a `TokenModel`.
        """
        self._takes_tokens = takes_tokens
        self._model, self._rules, self._analog, self._live = model, rules, analog, live
        self._source, self._device = reference.source, reference.device
        self._feed, self._layouts = reference.feed, reference.layouts
        self._examples = self._feed.arrange(reference.examples)
        self._threads = threading.local()
        self._arrays = WeightArrays(analog, channels_last, takes_tokens or not rules.branches)
        digital = [site for site in rules.folded.values() if site not in analog]
        self._fixed = WeightArrays(digital, channels_last).of(None)
        self._orders: dict[tuple[tuple[int, ...], ...], list[ItemOrder] | None] = {}

    def forward(self, mode: Interception, examples: Examples) -> tuple[Tensor, Shapes]:
        """The joined outputs (examples, values), and their shapes."""
        if not hasattr(self._threads, "model"):
            self._threads.model = copies.twin(self._model)
        inputs = self._feed.tensors(examples, self._device)
        with explained(self._source):
            with mode:
                result = self._feed.call(self._threads.model, inputs)
            outputs = mode.before_head(returned.by_name(result))
            return returned.joined(outputs, self._layouts, len(examples))

    def _mode(self, arrays: dict[int, Tensor], offsets: Tensor | None) -> Substitution:
        if offsets is None:
            return Substitution(self._rules, self._fixed | arrays)
        return Tapping(self._rules, self._fixed | arrays, self._analog, offsets)

    def _tensor(self, values: np.ndarray) -> Tensor:
        return torch.as_tensor(np.require(values, np.float32, ["C", "W"]), device=self._device)

    def load(self, weights: np.ndarray | None, offsets: np.ndarray | None = None) -> Loaded:
        with own_settings(self._device):
            shifts = None if offsets is None else self._tensor(offsets)
            return partial(self._mode, self._arrays.of(weights), shifts)

    def stand_ins(self) -> Loaded:
        """Load the model's weights in the way that a chip's are loaded, to check that way."""
        with own_settings(self._device):
            return partial(self._mode, self._arrays.stand_ins(), None)

    def outputs(
        self, chips: Sequence[Callable[[], Loaded]], examples: Examples, chunk: int
    ) -> list[Outputs]:
        """Run each chip on the examples. A thread's task is one chip and `chunk` examples."""
        pieces = examples.pieces(chunk)
        parts: dict[int, tuple[Tensor, Shapes]] = {}

        def work(start: int, stop: int) -> None:
            with own_settings(self._device):
                for task in range(start, stop):
                    chip, piece = divmod(task, len(pieces))
                    if task == start or piece == 0:
                        mode = chips[chip]()
                    raw, shapes = self.forward(mode(), pieces[piece])
                    parts[task] = (raw.detach().cpu(), shapes)

        _threads.split(work, len(chips) * len(pieces))
        starts = range(0, len(parts), len(pieces))
        return [
            outputs_of([parts.pop(s + k) for k in range(len(pieces))], examples) for s in starts
        ]

    @contextmanager
    def _differentiating(self) -> Iterator[None]:
        # A checkpointed block would be run again on the way back, with the model's own weights.
        with (
            own_settings(self._device, gradients=True),
            torch.autograd.graph.disable_saved_tensors_hooks(
                "gradients need torch.utils.checkpoint to be off in eval mode."
            ),
        ):
            yield

    def gradients(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions,
        offsets: np.ndarray | None,
    ) -> Gradients:
        with self._differentiating():
            arrays = self._arrays.stand_ins() if weights is None else self._arrays.of(weights)
            arrays = {key: array.requires_grad_() for key, array in arrays.items()}
            shifts = None if offsets is None else self._tensor(offsets).requires_grad_()
            mode = self._mode(arrays, shifts)
            raw, shapes = self.forward(mode, examples)
        with own_settings(self._device, gradients=True):
            outputs = outputs_of([(raw, shapes)], examples)
            probes = self._tensor(directions(outputs))
            leaves = [*arrays.values()] + ([] if shifts is None else [shifts])
            by_weight = np.empty((len(probes), self._arrays.size), np.float32)
            by_offset = None if offsets is None else np.zeros((len(probes), len(offsets)), "f4")
            for k, probe in enumerate(probes):
                found = self._backward(raw, probe, leaves, again=k + 1 < len(probes))
                by_array = dict(zip(arrays, found, strict=False))
                cut_off = {key for key in mode.used if key in arrays and by_array[key] is None}
                self._require_gradients(
                    [site for site in self._analog if id(site.product.arrays[0]) in cut_off]
                )
                self._arrays.flatten(by_array, by_weight[k])
                if by_offset is not None and found[-1] is not None:
                    by_offset[k] = found[-1].cpu().numpy()
        return Gradients(outputs, by_weight, by_offset)

    def _backward(
        self, raw: Tensor, direction: Tensor, leaves: Sequence[Tensor], again: bool
    ) -> Sequence[Tensor | None]:
        if not raw.requires_grad or not leaves:
            return [None] * len(leaves)
        try:
            return torch.autograd.grad(
                raw, leaves, direction, retain_graph=again, allow_unused=True
            )
        except RuntimeError as error:
            raise InputError(
                f"{self._source}: the model has no gradient ({error}). Use 'method: binned'."
            ) from None

    def _require_gradients(self, cut_off: Sequence[Site]) -> None:
        """Refuse a layer behind `detach` or `no_grad`, which would seem not to matter."""
        for site in cut_off:
            if site in self._live or site.direct_uses:
                raise InputError(
                    f"{self._source}: the outputs have no gradient with respect to layer "
                    f"'{site.name}', because of detach, no_grad, argmax or the like. Use "
                    "'method: binned', or list the layer under network.digital."
                )

    def signals(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions | None,
        sites: Sequence[Site],
    ) -> Signals:
        """Tap `sites` on arranged examples. The pass back ends at the first of them."""
        with own_settings(self._device):
            arrays = self._arrays.of(weights)
            orders = self._item_orders(examples) if len(examples) > 1 else None
        with self._differentiating() if directions else own_settings(self._device):
            passes = self._tapped_passes(arrays, sites, examples, orders)
        with own_settings(self._device):
            outputs = outputs_of([result for result, _ in passes], examples)
            probes = self._tensor(directions(outputs) if directions else np.zeros(0))
            every_share = [share for _, shares in passes for share in shares]
            gathering = Gathering(sites, every_share, len(examples), len(probes))
            for (raw, _), shares in passes:
                if shares:
                    self._send_back(raw, probes, shares, gathering)
        return Signals(outputs, gathering.layers)

    def _send_back(
        self, raw: Tensor, probes: Tensor, shares: Sequence[Share], gathering: Gathering
    ) -> None:
        leaves = [share.tap.zeros for share in shares]
        for k, probe in enumerate(probes):
            found = self._backward(raw, probe[shares[0].examples], leaves, k + 1 < len(probes))
            pairs = list(zip(shares, found, strict=True))
            reached = {share.tap.site for share, gradient in pairs if gradient is not None}
            self._require_gradients([s.tap.site for s in shares if s.tap.site not in reached])
            for share, gradient in pairs:
                gathering.put(k, share, gradient)

    def _tapped(
        self, arrays: dict[int, Tensor], sites: Sequence[Site], examples: Examples
    ) -> tuple[tuple[Tensor, Shapes], list[Tap]]:
        mode = Tapping(self._rules, self._fixed | arrays, self._analog, recorded=sites)
        return self.forward(mode, examples), mode.taps

    def _tapped_passes(
        self,
        arrays: dict[int, Tensor],
        sites: Sequence[Site],
        examples: Examples,
        orders: list[ItemOrder] | None,
    ) -> list[tuple[tuple[Tensor, Shapes], list[Share]]]:
        """Make one pass over all examples if its products follow `orders`, or else one for each."""
        if orders is not None:
            orders = [order for order in orders if order.site in sites]
            result, taps = self._tapped(arrays, sites, examples)
            if self._takes_tokens:
                orders = attribution.for_other_length(orders, taps, len(examples))
            if attribution.fits(orders, taps, len(examples)):
                share = partial(Share, examples=slice(0, len(examples)))
                return [(result, list(map(share, taps, orders)))]
        passes = []
        for k in range(len(examples)):
            result, taps = self._tapped(arrays, sites, examples[k : k + 1])
            share = partial(Share, examples=slice(k, k + 1))
            passes.append((result, list(map(share, taps, attribution.of_one_example(taps)))))
        return passes

    def _item_orders(self, examples: Examples) -> list[ItemOrder] | None:
        """Find the taps' orders, once per shape of input. A model that branches may have none.

        A `TokenModel` branches on its mask, which changes no product, and has one order for all
        lengths.
        """
        if self._takes_tokens:
            examples = self._examples
        elif self._rules.branches or len(examples) < attribution.TRIAL_EXAMPLES:
            return None
        shapes = tuple(values.shape[1:] for values in examples.inputs)
        if shapes not in self._orders:
            usual = shapes == tuple(values.shape[1:] for values in self._examples.inputs)
            tapped = partial(self._tapped, self._arrays.of(None), self._analog)
            self._orders[shapes] = attribution.find_orders(
                lambda few: tapped(few)[1], self._examples if usual else examples
            )
        return self._orders[shapes]


def outputs_of(parts: Sequence[tuple[Tensor, Shapes]], examples: Examples) -> Outputs:
    """Join what `Passes.forward` gave for consecutive pieces of `examples`."""
    rows = [raw.detach().cpu().numpy() for raw, _ in parts]
    is_large = len(rows) == 1 and rows[0].size >= _MANY_OUTPUTS and rows[0].flags.c_contiguous
    return Outputs(rows[0] if is_large else np.concatenate(rows), parts[0][1], examples.mask)
