"""Any `nn.Module` as a network whose analog weights are an argument."""

import threading
from collections.abc import Callable, Mapping

import numpy as np
from scipy.special import expit, softmax

from ... import _threads
from ...errors import InputError
from ..data import Examples
from ..layers import LayerNote
from ..network import Convert, Directions, Gradients, MetricFunction, NetworkOptions, SignalRange
from ..outputs import Outputs
from . import calls, copies, feeding, notes, simplify, user_metrics
from .backend import Tensor, nn, torch
from .bare import Compute, RangeWatcher, Rerouting, bare_module
from .digest import digest_of
from .interception import Interception, Rules, Substitution, WeightArrays
from .lower import make_plan
from .reference import Reference, explained, require_no_hidden_use
from .settings import own_settings
from .sites import Site, find_sites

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
        self._source, self._threads = source, threading.local()
        self.versions = {"torch": str(torch.__version__)}
        with own_settings(torch.device("cpu")), torch.random.fork_rng(devices=[]):
            reference = Reference(model, source, examples)
            self._feed, self._axes, self._device = reference.feed, reference.axes, reference.device
            self._examples = self._feed.arrange(reference.examples)
            self._model = copies.twin(reference.model)
            copies.settle(self._model)
            trace = reference.trace(self._model)
            reference.require_repeatable(trace)
            state = {k: v for k, v in model.state_dict().items() if isinstance(v, Tensor)}
            self.digest = digest_of(state, self._model, trace)

            shapes = {key: tuple(array.shape) for key, array in state.items()}
            self._sites = sites = find_sites(self._model, trace, shapes)
            if options.fold_batch_norm:
                simplify.fold_batch_norm(self._model, sites, trace)
            self._analog = analog = notes.choose_analog(sites, options, source)
            self.layers = [site.layer(sites.index(site)) for site in analog]
            self.notes = notes.notes_of(self._model, sites, analog, trace, options.fold_batch_norm)
            self.head = simplify.head_of(trace)

            folded = {id(site.product.arrays[0]): site for site in sites if site.fold}
            self._rules = Rules(folded, self.head, trace.branches, reference.in_float32)
            self._live = {site for site in analog if trace.live.intersection(site.steps)}
            made = [value for step in trace.steps for value in step.outputs if value.varies]
            widest = max((value.tensor.numel() // 2 for value in made), default=1)
            self.chunk = max(1, _VALUES_PER_CHUNK // max(widest, 1))
            self._circuit_chunk = max(1, _CELLS_PER_CHUNK // max(map(_cells_read, analog)))
            self._choose_format(reference)
            if trace.branches:
                weights, pieces = _vector(analog)[None], [self._examples]
                require_no_hidden_use(analog, lambda: self._with_torch(weights, pieces), source)
            self._plan = make_plan(trace, sites, analog) if options.kernels else None
            self.engine = "kernels" if self._plan else "torch"
        for site in sites:  # let go of the traced tensors
            site.steps = []

    def _choose_format(self, reference: Reference) -> None:
        """Channels last, if the model's outputs survive that: `view` may not."""
        for site in self._sites:
            if not np.isfinite(site.weights).all():
                raise InputError(
                    f"{self._source}: layer '{site.name}' has NaN or infinite weights."
                )
        digital = [site for site in self._sites if site.fold and site not in self._analog]
        for channels_last in (False,) if self._rules.branches else (True, False):
            self._arrays = WeightArrays(self._analog, channels_last)
            self._fixed = WeightArrays(digital, channels_last).of(_vector(digital))
            try:
                (raw,) = self._with_torch(_vector(self._analog)[None], [self._examples])
            except InputError:
                if channels_last:
                    continue
                raise
            heads = {"softmax": softmax(raw, axis=1), "sigmoid": expit(raw), None: raw}
            if reference.agrees(heads[self.head]):
                return
        raise InputError(
            f"{self._source}: the model gives other outputs once its weights are on crossbars. If "
            "it rounds its activations, set network.fold_batch_norm: false. Otherwise remove what "
            "changes its weights or buffers while it runs."
        )

    def _forward(self, mode: Interception, images: Examples) -> Tensor:
        """Outputs (n, k) of this thread's copy of the model."""
        if not hasattr(self._threads, "model"):
            self._threads.model = copies.twin(self._model)
        inputs = self._feed.tensors(images, self._device)
        with explained(self._source):
            with mode:
                returned = self._feed.call(self._threads.model, inputs)
            outputs = mode.before_head(list(calls.tensors_in(returned)))
            return feeding.joined(outputs, self._axes, len(images))

    def _with_torch(self, weights: np.ndarray, pieces: list[Examples]) -> np.ndarray:
        """Outputs (realizations, n, k). Threads take (realization, piece) pairs in turn."""
        parts: dict[int, np.ndarray] = {}

        def work(start: int, stop: int) -> None:
            with own_settings(self._device):
                for task in range(start, stop):
                    realization, piece = divmod(task, len(pieces))
                    if task == start or piece == 0:
                        arrays = self._fixed | self._arrays.of(weights[realization])
                    raw = self._forward(Substitution(self._rules, arrays), pieces[piece])
                    parts[task] = raw.detach().cpu().numpy()

        _threads.split(work, len(weights) * len(pieces))
        rows = np.concatenate([parts[task] for task in sorted(parts)])
        return rows.reshape(len(weights), -1, rows.shape[1])

    def find(self, key: str, where: str) -> LayerNote:
        found = notes.matching(self._sites, key, where)
        if len(found) > 1:
            names = ", ".join(site.name for site in found)
            raise InputError(f"{where}: '{key}' lies on several crossbars. Choose from: {names}.")
        return self.notes[self._sites.index(found[0])]

    def conform(self, images: Examples, source: str) -> Examples:
        problem = (
            f"data.source: the examples in {source} are {feeding.describe(images)}, and the model "
            f"takes {feeding.describe(self._examples)}"
        )
        pairs = zip(images.inputs, self._feed.dtypes, strict=False)
        fits = all(dtype is np.float32 or feeding.is_whole(values) for values, dtype in pairs)
        if not fits or len(images.more) != len(self._examples.more):
            raise InputError(f"{problem}. Give those inputs.")
        if self._feed.names and images.names not in ((), self._feed.names):
            raise InputError(f"{problem}. Give those inputs, in that order.")
        arranged = self._feed.arrange(images)
        if [x.shape[1:] for x in arranged.inputs] != [x.shape[1:] for x in self._examples.inputs]:
            try:
                self._with_torch(_vector(self._analog)[None], [feeding.first(arranged, 2)])
            except InputError as error:
                raise InputError(f"{problem}. Reshape or transpose them. ({error})") from None
        return arranged

    def outputs(
        self, weights: np.ndarray, images: Examples, offsets: np.ndarray | None = None
    ) -> list[Outputs]:
        assert offsets is None
        return [_named(raw, images) for raw in self._outputs(weights, images)]

    def gradients(
        self,
        weights: np.ndarray,
        images: Examples,
        directions: Directions,
        offsets: np.ndarray | None = None,
    ) -> Gradients:
        assert offsets is None
        raw, found = self._gradients(weights, images, lambda raw: directions(_named(raw, images)))
        return Gradients(_named(raw, images), found)

    def _outputs(self, weights: np.ndarray, images: Examples) -> np.ndarray:
        images = self._feed.arrange(images)
        if self._plan and images.x.shape[1:] == self._examples.x.shape[1:]:
            return self._plan(weights, images.x)
        return self._with_torch(weights, images.pieces(self.chunk))

    def _gradients(
        self, weights: np.ndarray, images: Examples, probes: Callable[[np.ndarray], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._plan and self._plan.suits(len(images)):
            arranged = self._feed.arrange(images)
            if arranged.x.shape[1:] == self._examples.x.shape[1:]:
                return self._plan.gradients(weights, arranged.x, probes)
        with own_settings(self._device, gradients=True):
            leaves = {key: a.requires_grad_() for key, a in self._arrays.of(weights).items()}
            mode = Substitution(self._rules, self._fixed | leaves)
            # A checkpointed block would be run again on the way back, with the model's own weights.
            with torch.autograd.graph.disable_saved_tensors_hooks(
                "gradients need torch.utils.checkpoint to be off in eval mode."
            ):
                raw = self._forward(mode, images)
            outputs = raw.detach().cpu().numpy().copy()
            directions = torch.tensor(np.asarray(probes(outputs), np.float32), device=raw.device)
            gradients = np.empty((len(directions), self._arrays.size), np.float32)
            for k, direction in enumerate(directions):
                found = self._backward(raw, direction, leaves, again=k + 1 < len(directions))
                self._require_gradients(found, mode.used)
                self._arrays.flatten(found, gradients[k])
        return outputs, gradients

    def _backward(
        self, raw: Tensor, direction: Tensor, leaves: dict[int, Tensor], again: bool
    ) -> Mapping[int, Tensor | None]:
        if not raw.requires_grad:
            return dict.fromkeys(leaves)
        try:
            found = torch.autograd.grad(
                raw, list(leaves.values()), direction, retain_graph=again, allow_unused=True
            )
        except RuntimeError as error:
            raise InputError(
                f"{self._source}: the model has no gradient ({error}). Use 'method: binned'."
            ) from None
        return dict(zip(leaves, found, strict=True))

    def _require_gradients(self, found: Mapping[int, Tensor | None], used: set[int]) -> None:
        """A layer that ran, behind `detach` or `no_grad`, would seem not to matter."""
        for site in self._analog:
            key = id(site.product.arrays[0])
            if found[key] is None and key in used and (site in self._live or site.direct_uses):
                raise InputError(
                    f"{self._source}: the outputs have no gradient with respect to layer "
                    f"'{site.name}', because of detach, no_grad, argmax or the like. Use "
                    "'method: binned', or list the layer under network.digital."
                )

    def random_signs(self, shape: tuple[int, ...], seed: np.ndarray) -> np.ndarray:
        # The CPU generator reads 32 bits of its seed, so the two integers are mixed first.
        mixed = np.random.SeedSequence([int(part) for part in seed]).generate_state(1)[0]
        generator = torch.Generator().manual_seed(int(mixed))
        bits = torch.randint(2, tuple(shape), generator=generator, device="cpu").numpy()
        return (2 * bits - 1).astype(np.float32)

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

    def _rerouted(
        self, analog: Mapping[Site, Compute], most: int
    ) -> Callable[[Examples], np.ndarray]:
        digital = {site: bare_module(site) for site in self._sites if self._goes_with_analog(site)}
        computes: dict[Site, Compute] = {**digital, **analog}

        def forward(images: Examples) -> np.ndarray:
            with own_settings(self._device):
                pieces = images.pieces(most)
                parts = [self._forward(Rerouting(self._rules, computes), part) for part in pieces]
                return torch.cat(parts).detach().cpu().numpy()

        return forward

    def _goes_with_analog(self, site: Site) -> bool:
        """Whether a digital site is folded, or may be computed in one call with an analog one."""
        if site in self._analog:
            return False
        family = site.module.removesuffix("out_proj").rstrip(".")
        families = {other.module.removesuffix("out_proj").rstrip(".") for other in self._analog}
        return bool(site.fold) or (family in families and not site.direct_uses)

    def signal_ranges(self, images: Examples) -> list[SignalRange]:
        watchers = {
            site: RangeWatcher(bare_module(site), layer)
            for site, layer in zip(self._analog, self.layers, strict=True)
        }
        self._rerouted(watchers, self.chunk)(images)
        return [watcher.seen for watcher in watchers.values()]

    def converted(self, convert: Convert) -> Callable[[Examples], Outputs]:
        for site in self._analog:
            if site.direct_uses:
                raise InputError(
                    f"inference: the model uses the weights of layer '{site.name}' in "
                    f"'{site.direct_uses[0]}', which no circuit serves. List the layer under "
                    "network.digital."
                )
        computes = {site: convert(k, bare_module(site)) for k, site in enumerate(self._analog)}
        forward = self._rerouted(computes, min(self.chunk, self._circuit_chunk))
        return lambda images: _named(forward(images), images)


def _vector(sites: list[Site]) -> np.ndarray:
    return np.concatenate([np.zeros(0, np.float32), *(site.weights.ravel() for site in sites)])


def _cells_read(site: Site) -> int:
    """Per example, over all windows of the traced pass."""
    results = [step.outputs[0].tensor.numel() // 2 for step in site.steps]
    windows = max(1, max(results, default=0) // site.weights.shape[-1])
    return windows * site.weights.size * site.product.geometry.groups


def _named(raw: np.ndarray, images: Examples) -> Outputs:
    return Outputs(raw, {"0": raw.shape[1:]}, images.mask)
