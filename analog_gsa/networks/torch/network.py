"""Any `nn.Module` as a network whose analog weights are an argument."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.special import expit, softmax

from ..._support import _memory
from ...crossbar import spans
from ...data.examples import Examples
from ...errors import InputError
from ..lanes.kernels import Kernels, Probes
from ..layers import LayerNote
from ..network import (
    Convert,
    Directions,
    Forward,
    Gradients,
    MetricFunction,
    NetworkOptions,
    SignalRange,
)
from ..outputs import Outputs
from ..signals import Signals
from . import copies, feeding, notes, simplify, user_metrics
from .backend import Tensor, nn, torch
from .bare import Compute, RangeWatcher, Rerouting, bare_module
from .digest import digest_of
from .interception import Rules
from .lower import make_kernels
from .passes import Loaded, Passes, outputs_of
from .reference import Reference, require_no_hidden_use
from .sequences import TokenModel
from .settings import own_settings
from .sites import Site, find_sites, vector_of

_VALUES_PER_CHUNK = 2**20  # of the widest layer; larger chunks leave the cache and gain nothing
_CELLS_PER_CHUNK = 2**24  # with read noise or parasitics CrossSim copies the matrix per window


class TorchNetwork:
    """A `Network` that runs a private copy of `model`, in eval mode and float32.

    `source` names the model in errors. `examples` show what it takes: a few are run to find its
    layers, and to check that we compute what it does.
    """

    def __init__(
        self,
        model: nn.Module,
        source: str,
        examples: Examples,
        options: NetworkOptions = NetworkOptions(),  # noqa: B008 (it is frozen)
    ) -> None:
        copies.require_supported(model, source)
        self._source = source
        self.versions = {"torch": str(torch.__version__)}
        self._tokens = tokens = TokenModel.of(model, examples)
        traced = tokens.to_trace(tokens.checked(examples, "data")) if tokens else examples
        with own_settings(torch.device("cpu")), torch.random.fork_rng(devices=[]):
            reference = Reference(model, source, traced)
            self._feed, self._device = reference.feed, reference.device
            self._shapes = reference.shapes
            self._examples = self._feed.arrange(reference.examples)
            self._model = copies.twin(reference.model)
            copies.settle(self._model)
            trace = reference.trace(self._model)
            reference.require_repeatable(trace)
            state = {k: v for k, v in model.state_dict().items() if isinstance(v, Tensor)}
            any_length = options.any_length and examples.tokens is not None
            self.digest = digest_of(state, self._model, None if any_length else trace)

            shapes = {key: tuple(array.shape) for key, array in state.items()}
            self._sites = sites = find_sites(self._model, trace, shapes)
            if options.fold_batch_norm:
                simplify.fold_batch_norm(self._model, sites, trace)
            self._analog = analog = notes.choose_analog(sites, options, source)
            self.layers = [site.layer(sites.index(site)) for site in analog]
            self.notes = notes.notes_of(self._model, sites, analog, trace, options)
            self.head = simplify.head_of(trace)

            folded = {id(site.product.arrays[0]): site for site in sites if site.fold}
            self._rules = Rules(folded, self.head, trace.branches, reference.in_float32)
            live = {site for site in analog if trace.live.intersection(site.steps)}
            made = [value for step in trace.steps for value in step.outputs if value.varies]
            widest = max((value.tensor.numel() // 2 for value in made), default=1)
            self.chunk = max(1, _VALUES_PER_CHUNK // max(widest, 1))
            if tokens:
                self._chunk_tokens = tokens.tokens_per_chunk(self.chunk, traced)
                self.chunk = self._chunk_for(examples)
            self._circuit_chunk = max(1, _CELLS_PER_CHUNK // max(map(_cells_read, analog)))
            self._passes = self._checked_passes(reference, live)
            if trace.branches:
                substituted = partial(
                    _in_one_pass, self._passes, self._passes.stand_ins(), self._examples
                )
                require_no_hidden_use(analog, lambda: substituted().joined, source)
            run = partial(_in_one_pass, self._passes, self._passes.load(None))
            self._trims = bool(
                options.trims and tokens and tokens.ignores_padding(run, self._examples)
            )
            self._kernels = make_kernels(trace, sites, analog) if options.kernels else None
            self.engine = "kernels" if self._kernels else "torch"
        for site in sites:  # let go of the traced tensors
            site.steps = []
        del trace, reference, made
        _memory.release(sum(layer.size for layer in self.layers))

    def _checked_passes(self, reference: Reference, live: set[Site]) -> Passes:
        """Make passes that give the model's outputs, with the channels last if it allows that."""
        for site in self._sites:
            if not np.isfinite([site.weights.min(), site.weights.max()]).all():
                raise InputError(
                    f"{self._source}: layer '{site.name}' has NaN or infinite weights."
                )
        for channels_last in (False,) if self._rules.branches else (True, False):
            passes = Passes(
                self._model,
                reference,
                self._rules,
                self._analog,
                live,
                channels_last,
                takes_tokens=bool(self._tokens),
            )
            try:
                raw = _in_one_pass(passes, passes.stand_ins(), self._examples).joined
            except InputError:
                if channels_last:
                    continue
                raise
            if self.head:
                raw = softmax(raw, axis=1) if self.head == "softmax" else expit(raw)
            if reference.agrees(raw):
                return passes
        raise InputError(
            f"{self._source}: the model gives other outputs once its weights are on crossbars. If "
            "it rounds its activations, set network.fold_batch_norm: false. Otherwise remove what "
            "changes its weights or buffers while it runs."
        )

    def _chunk_for(self, examples: Examples) -> int:
        return max(1, self._chunk_tokens // examples.x.shape[1]) if self._tokens else self.chunk

    def _may_trim(self, examples: Examples) -> bool:
        """Tell whether padding may be cut. A row of tags may be as long as the mask by chance."""
        labels, mask = examples.labels, examples.mask
        if not self._trims or mask is None or examples.x.shape[:2] != mask.shape:
            return False
        is_per_token = len(next(iter(self._shapes.values()))) == 2
        return is_per_token or labels is None or labels.shape[:2] != mask.shape

    def find(self, key: str, where: str) -> LayerNote:
        found = notes.matching(self._sites, key, where)
        if len(found) > 1:
            names = ", ".join(site.name for site in found)
            raise InputError(f"{where}: '{key}' lies on several crossbars. Choose from: {names}.")
        return self.notes[self._sites.index(found[0])]

    def conform(self, examples: Examples, source: str) -> Examples:
        problem = (
            f"data.source: the examples in {source} are {feeding.describe(examples)}, and the "
            f"model takes {feeding.describe(self._examples)}"
        )
        if self._feed.names and examples.names and set(examples.names) != set(self._feed.names):
            raise InputError(f"{problem}. Give those inputs.")
        pairs = zip(self._feed.in_order(examples).inputs, self._feed.dtypes, strict=False)
        fits = all(dtype is np.float32 or feeding.is_whole(values) for values, dtype in pairs)
        if not fits or len(examples.more) != len(self._examples.more):
            raise InputError(f"{problem}. Give those inputs.")
        arranged = self._feed.arrange(examples)
        if self._tokens:
            arranged = self._tokens.checked(arranged, source)
        if [x.shape[1:] for x in arranged.inputs] != [x.shape[1:] for x in self._examples.inputs]:
            try:
                few = feeding.first(arranged, 1 if self._tokens else 2)
                _in_one_pass(self._passes, self._passes.stand_ins(), few)
            except InputError as error:
                raise InputError(f"{problem}. Reshape or transpose them. ({error})") from None
        return replace(arranged, may_trim=self._may_trim(arranged))

    def _kernels_for(self, arranged: Examples) -> Kernels | None:
        """Return the kernels if the inputs have the traced shape, which is all that they serve."""
        return self._kernels if arranged.x.shape[1:] == self._examples.x.shape[1:] else None

    def _named(self, from_kernels: np.ndarray, examples: Examples) -> Outputs:
        return Outputs(from_kernels, self._shapes, examples.mask)

    def _probes(self, directions: Directions, examples: Examples) -> Probes:
        return lambda from_kernels: directions(self._named(from_kernels, examples))

    @cached_property
    def _own_weights(self) -> np.ndarray:
        """The model's weights as one vector. Only the kernels need it, for small networks."""
        return vector_of(self._analog)

    def outputs(
        self, weights: np.ndarray | None, examples: Examples, offsets: np.ndarray | None = None
    ) -> list[Outputs]:
        examples = self._feed.arrange(examples)
        if kernels := self._kernels_for(examples):
            weights = self._own_weights[None] if weights is None else weights
            return [self._named(raw, examples) for raw in kernels(weights, examples.x, offsets)]
        rows = [None] if weights is None else weights
        shifts = [None] * len(rows) if offsets is None else offsets
        chips = [partial(self._passes.load, *chip) for chip in zip(rows, shifts, strict=True)]
        return self._passes.outputs(chips, examples, self._chunk_for(examples))

    def running(self, weights: np.ndarray | None, offsets: np.ndarray | None = None) -> Forward:
        if self._kernels:
            rows, shifts = (None if given is None else given[None] for given in (weights, offsets))
            return lambda examples: self.outputs(rows, examples, shifts)[0]
        loaded = self._passes.load(weights, offsets)

        def forward(examples: Examples) -> Outputs:
            examples = self._feed.arrange(examples)
            return self._passes.outputs([lambda: loaded], examples, self._chunk_for(examples))[0]

        return forward

    def gradients(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions,
        offsets: np.ndarray | None = None,
    ) -> Gradients:
        examples = self._feed.arrange(examples)
        kernels = self._kernels_for(examples)
        if not (kernels and kernels.suits(len(examples))):
            return self._passes.gradients(weights, examples, directions, offsets)
        weights = self._own_weights if weights is None else weights
        probes = self._probes(directions, examples)
        raw, by_weight, by_offset = kernels.gradients(weights, examples.x, probes, offsets)
        return Gradients(self._named(raw, examples), by_weight, by_offset)

    def signals(
        self,
        weights: np.ndarray | None,
        examples: Examples,
        directions: Directions | None = None,
        layers: Sequence[int] | None = None,
    ) -> Signals:
        examples = self._feed.arrange(examples)
        kernels = self._kernels_for(examples)
        layers = range(len(self.layers)) if layers is None else layers
        if not (kernels and kernels.suits(len(examples))):
            sites = [self._analog[k] for k in layers]
            return self._passes.signals(weights, examples, directions, sites)
        weights = self._own_weights if weights is None else weights
        probes = self._probes(directions, examples) if directions else None
        starts = [spans(self.layers)[k].start for k in layers]
        raw, by_start = kernels.signals(weights, examples.x, probes, starts)
        return Signals(self._named(raw, examples), list(by_start.values()))

    def matmul(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if self._device.type == "cpu":  # NumPy halves the work of a matrix times its transpose
            return left @ right
        with own_settings(self._device):
            first, second = (torch.as_tensor(x, device=self._device) for x in (left, right))
            return (first @ second).cpu().numpy()

    def metric_values(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        with own_settings(self._device):
            return user_metrics.values(function, outputs, labels)

    def metric_slopes(
        self, function: MetricFunction, outputs: np.ndarray, labels: np.ndarray | None
    ) -> np.ndarray:
        with own_settings(self._device, gradients=True):
            return user_metrics.slopes(function, outputs, labels)

    def _rerouted(self, analog: Mapping[Site, Compute], most: int) -> Forward:
        digital = {site: bare_module(site) for site in self._sites if self._goes_with_analog(site)}
        computes: dict[Site, Compute] = {**digital, **analog}

        def forward(examples: Examples) -> Outputs:
            with own_settings(self._device):
                parts = [
                    self._passes.forward(Rerouting(self._rules, computes), piece)
                    for piece in examples.pieces(most)
                ]
                return outputs_of(parts, examples)

        return forward

    def _goes_with_analog(self, site: Site) -> bool:
        """Whether a digital site is folded, or may be computed in one call with an analog one."""
        if site in self._analog:
            return False
        family = site.module.removesuffix("out_proj").rstrip(".")
        families = {other.module.removesuffix("out_proj").rstrip(".") for other in self._analog}
        return bool(site.fold) or (family in families and not site.direct_uses)

    def signal_ranges(self, examples: Examples) -> list[SignalRange]:
        watchers = {
            site: RangeWatcher(bare_module(site), layer)
            for site, layer in zip(self._analog, self.layers, strict=True)
        }
        forward = self._rerouted(watchers, self.chunk)
        for rows in examples.piece_rows(self.chunk):
            forward(examples[rows].trimmed())
        return [watcher.seen for watcher in watchers.values()]

    def converted(self, convert: Convert) -> Forward:
        for site in self._analog:
            if site.direct_uses:
                raise InputError(
                    f"inference: the model uses the weights of layer '{site.name}' in "
                    f"'{site.direct_uses[0]}', which no circuit serves. List the layer under "
                    "network.digital."
                )
        computes = {site: convert(k, bare_module(site)) for k, site in enumerate(self._analog)}
        return self._rerouted(computes, min(self.chunk, self._circuit_chunk))


def _in_one_pass(passes: Passes, loaded: Loaded, examples: Examples) -> Outputs:
    return passes.outputs([lambda: loaded], examples, len(examples))[0]


def _cells_read(site: Site) -> int:
    """Count the cells that one example reads, over all windows of the traced pass."""
    results = [step.outputs[0].tensor.numel() // 2 for step in site.steps]
    windows = max(1, max(results, default=0) // site.weights.shape[-1])
    return windows * site.weights.size * site.product.geometry.groups
