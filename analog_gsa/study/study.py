"""An experiment made ready: it turns seeds into conductances and metric values."""

import copy
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _threads
from ..errors import InputError
from ..experiment.identity import Fingerprint
from ..experiment.reader import Source
from ..experiment.schema import Experiment
from ..hardware.device import Device
from ..hardware.simulators import crosssim_version, make_sampler, resolve_simulator
from ..networks.data import Images
from ..networks.gradients import metric_gradients
from ..results.description import Description
from ..sobol.methods import METHODS
from .inference import CircuitInference, ExactInference, Inference
from .loading.images import ImageSource, held_out_end
from .loading.metrics import make_metric
from .loading.network import digital_share, digital_warnings, layer_devices, load_model
from .loading.supplied import Supplied
from .streams import Stream, signatures

_BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Records:
    """What is kept of each realization, a row each."""

    y: np.ndarray
    """The metrics, (n, metrics)."""
    noise: np.ndarray
    """Their sampling variance from image subsets, (n, metrics)."""
    signature: np.ndarray
    """(n,); see `streams.signatures`."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice) -> "Records":
        return Records(self.y[rows], self.noise[rows], self.signature[rows])

    @classmethod
    def joined(cls, parts: Sequence["Records"]) -> "Records":
        columns = zip(*((part.y, part.noise, part.signature) for part in parts), strict=True)
        return cls(*map(np.concatenate, columns))


@dataclass(frozen=True)
class Batch:
    """Consecutive realizations."""

    x: np.ndarray
    """Effective conductances as shares of Gmax, (n, weights)."""
    records: Records
    gradients: np.ndarray | None = None
    """Of the metrics with respect to `x`, (n, metrics, weights)."""


class Study:
    """Loading it checks that it can run."""

    def __init__(self, experiment: Experiment, supplied: Supplied) -> None:
        self.experiment, self.supplied = experiment, supplied
        model = load_model(experiment, supplied)
        self.image_source = ImageSource(experiment, supplied, model.framework)
        images = self.image_source.stretch(0, self.image_source.count)
        assert images is not None
        self.network = model.open(images)
        self.images = self.network.conform(images, self.image_source.name)
        self.layers = list(self.network.layers)
        self._program(layer_devices(experiment, self.network))
        self.metrics = [
            make_metric(section, number, self.network, supplied)
            for number, section in enumerate(experiment.metrics)
        ]
        self.needs_gradients = METHODS[experiment.method].needs_gradients
        self.nominal = self._check_metrics()
        """The metrics without programming errors."""

    def _program(self, devices: list[Device]) -> None:
        experiment, self.devices = self.experiment, devices
        simulator = resolve_simulator(experiment.simulator, experiment.inference, devices)
        self.sampler = make_sampler(simulator, self.layers, devices, requested=experiment.simulator)
        self.targets = self.sampler.targets
        if len(self.sampler.errorless) == len(self.layers):
            raise InputError(
                "device: no layer has a programming error, so every realization would be the "
                "same. Give an alpha above 0, or a model that has an error."
            )
        self.inference: Inference = (
            CircuitInference(self.network, self.sampler, self.images)
            if experiment.inference == "crosssim"
            else ExactInference(self.network, self.targets)
        )

    def with_devices(self, devices: list[Device]) -> "Study":
        """The same network and images on other devices, to sample and score but not to store."""
        other = copy.copy(self)
        other._program(devices)  # noqa: SLF001 (another of this class)
        return other

    def _check_metrics(self) -> np.ndarray:
        seeds, subset = Stream.OTHER.seeds(0, [0]), self.experiment.data.subset
        (raw,) = self.inference.programmed(seeds, [self.targets.conductances], self.images)
        for metric in self.metrics:
            metric.check(raw, self.images.labels)
            if subset and not metric.per_image:
                raise InputError(
                    f"{metric.where} returns one number for all images, and data.subset needs a "
                    "mean over images. Return one value per image, or remove data.subset."
                )
        if self.needs_gradients:
            self._gradients(self.targets.effective, self.images[: self.network.chunk][:subset])
        return self.score(raw, self.images)

    @property
    def nominal_weights(self) -> np.ndarray:
        """The weights (weights,) as quantized, without errors."""
        return self.targets.effective * self.targets.gain

    @cached_property
    def held_out(self) -> Images | None:
        """Up to half as many images as the study has, which follow them and which it never sees."""
        count = self.image_source.count
        images = self.image_source.stretch(count, held_out_end(count))
        return images and self.network.conform(images, self.image_source.name)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Everything that a realization's outputs, or their sums, depend on."""
        version = f" {crosssim_version()}" if self.sampler.name == "crosssim" else ""
        contents = {
            "the model": f"sha256 {self.network.digest}",
            "the data set": f"sha256 {self.images.digest()}",
            "the simulator": self.sampler.name + version,
        }
        return Fingerprint.of(self.experiment, contents)

    def describe(self) -> Description:
        labels = [metric.label for metric in self.experiment.metrics]
        digital = digital_share(self.network)
        return Description(
            name=self.experiment.name,
            samples=self.experiment.samples,
            layers=list(self.network.notes),
            weights=len(self.targets),
            digital=digital,
            errorless_layers=list(self.sampler.errorless),
            images=len(self.images),
            nominal=dict(zip(labels, self.nominal.tolist(), strict=True)),
            simulator=self.sampler.name,
            inference=self.inference.name,
            warnings=[*digital_warnings(digital), *self.sampler.cautions],
        )

    @property
    def batch_limit(self) -> int:
        """The most realizations to hold at once: `batch_size`, or what fits in 128 MB."""
        copies = 1 + len(self.metrics) * self.needs_gradients
        fitting = _BATCH_BYTES // (4 * copies * len(self.targets))
        return min(self.experiment.batch_size, max(fitting, 2 * _threads.count()))

    def score(self, raw: np.ndarray, images: Images) -> np.ndarray:
        """The metrics (metrics,) of the network's outputs `raw` on `images`."""
        return _means(self._image_values(raw, images))

    def scores(self, raws: Iterable[np.ndarray], images: Images) -> np.ndarray:
        """The metrics (realizations, metrics) of outputs (realizations, n, k)."""
        return np.array([self.score(raw, images) for raw in raws])

    def _image_values(self, raw: np.ndarray, images: Images) -> list[np.ndarray]:
        return [metric.finite_values(raw, images.labels) for metric in self.metrics]

    def _subset_variance(self, values: list[np.ndarray], n: int) -> np.ndarray:
        """The variance of each metric's mean over `n` images, drawn without replacement."""
        if n == len(self.images):
            return np.zeros(len(values))
        spread = np.array([value.var(ddof=1, dtype=np.float64) for value in values])
        return spread / n * (1 - n / len(self.images))

    def realize(self, indices: range) -> Batch:
        """The study's own realizations with these numbers."""
        n, metrics, weights = len(indices), len(self.metrics), len(self.targets)
        x = np.empty((n, weights), np.float32)
        y, noise = np.empty((2, n, metrics))
        gradients = np.empty((n, metrics, weights), np.float32) if self.needs_gradients else None

        def work(start: int, stop: int) -> None:
            for r in range(start, stop):
                seeds = Stream.STUDY.seeds(self.experiment.seed, [indices[r]])
                x[r], images = self.sampler.draw(seeds)[0], self._subset(indices[r])
                if gradients is None:
                    (raw,) = self.inference.drawn(seeds, x[r : r + 1], images)
                else:
                    raw, gradients[r] = self._gradients(x[r], images)
                values = self._image_values(raw, images)
                y[r], noise[r] = _means(values), self._subset_variance(values, len(raw))

        # Whole realizations per thread: one evaluates while another is in CrossSim's Python code,
        # and a framework cannot keep all cores busy with one small pass.
        _threads.split(work, n)
        return Batch(x, Records(y, noise, signatures(x, self.targets.effective)), gradients)

    def _gradients(self, x: np.ndarray, images: Images) -> tuple[np.ndarray, np.ndarray]:
        """The outputs, and the metrics' gradients with respect to effective conductances `x`."""
        gain, temperature = self.targets.gain, self.experiment.gradient.temperature
        raw, by_weight = metric_gradients(self.network, self.metrics, temperature, x * gain, images)
        return raw, by_weight * gain

    def _subset(self, index: int) -> Images:
        if not self.experiment.data.subset:
            return self.images
        rng = np.random.default_rng(Stream.SUBSET.seeds(self.experiment.seed, [index])[0])
        return self.images[rng.choice(len(self.images), self.experiment.data.subset, replace=False)]


def _means(values: list[np.ndarray]) -> np.ndarray:
    return np.array([value.mean(dtype=np.float64) for value in values])


def prepare(experiment: Experiment, source: Source, supplied: Supplied | None = None) -> Study:
    """Load an experiment. An error says where in `source` its cause was typed."""
    with source.locating():
        return Study(experiment, supplied or Supplied())
