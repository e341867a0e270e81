"""An experiment made ready: it turns seeds into conductances and metric values."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .. import _threads
from ..errors import InputError
from ..hardware.builtin import BuiltinSampler
from ..hardware.choose import make_sampler, resolve_simulator
from ..hardware.layout import Crossbar, spans
from ..networks.data import Images
from ..networks.gradients import metric_gradients
from ..networks.models import load_model
from ..networks.network import Network
from . import setup
from .schema import Experiment
from .streams import Stream

Seeds = Sequence[np.random.SeedSequence]


class Study:
    def __init__(self, experiment: Experiment, data_dir: Path | None = None) -> None:
        self.experiment, self.data_dir = experiment, data_dir
        model, self.model_digest = load_model(experiment.network.model, data_dir)
        self.network = network = Network(
            model, experiment.network.model, experiment.network.digital
        )
        self.devices = setup.layer_devices(experiment, network)
        simulator = resolve_simulator(experiment.simulator, experiment.inference, self.devices)
        images = setup.load_images(experiment, network, data_dir)
        assert images is not None
        self.images = images
        network.require_faithful(images.x)
        self.crossbars = [
            Crossbar(one.number, one.name, one.kernel, one.groups, one.depthwise)
            for one in network.analog
        ]
        self.sampler: Any = make_sampler(simulator, self.crossbars, self.devices)
        self.targets = self.sampler.targets
        self.inference: str = experiment.inference
        if self.inference == "auto":
            self.inference = "kernels" if network.plan else "tensorflow"
        elif self.inference == "crosssim":
            self._analog_layers = self._connect_analog_layers()
        self.metrics = [
            setup.make_metric(section, number, network.head)
            for number, section in enumerate(experiment.metrics)
        ]
        self.nominal = self._check_metrics()

    def _connect_analog_layers(self) -> Any:
        from ..hardware.crosssim import seeded
        from ..hardware.crosssim_settings import calibrate
        from ..networks.analog_layers import AnalogLayers, signal_ranges

        if any(device.adc_bits or device.dac_bits for device in self.devices):
            ranges = signal_ranges(self.network, self.images.x)
            for k, span in enumerate(spans(self.crossbars)):
                gain = float(self.targets.gain[span.start])
                calibrate(self.sampler.params[k], self.devices[k], gain, ranges[k])
        with seeded(np.random.SeedSequence(0)):
            layers = AnalogLayers(self.network, self.sampler.params)
        self.sampler.cores = layers.cores
        return layers

    def _check_metrics(self) -> np.ndarray:
        """Check the metrics against the network, and return them without programming errors."""
        x = self.targets.effective[None]
        seeds = Stream.OTHER.seeds(0, [0])
        (raw,) = self.outputs(seeds, x, self.images, np.zeros(x.shape[1], np.float32))
        for metric in self.metrics:
            metric.check(raw, self.images.labels)
            if self.experiment.data.subset and not metric.per_image:
                raise InputError(
                    f"{metric.where} returns one number for all images, and data.subset needs a "
                    "mean over images. Return one value per image, or remove data.subset."
                )
        if self.experiment.method == "gradient":
            self._gradients(x[0] * self.targets.gain, self.images[: self.experiment.data.subset])
        return self.score(raw, self.images)[0]

    @cached_property
    def _gradients(self) -> Any:
        return metric_gradients(self.network, self.metrics, self.experiment.gradient.temperature)

    def outputs(
        self, seeds: Seeds, x: np.ndarray, images: Images, share: np.ndarray | None = None
    ) -> np.ndarray:
        """The network's outputs (realizations, n, k) for the conductances `x` that `seeds` give.

        `share` multiplies each weight's error.
        """
        if self.inference == "crosssim":
            raws = []
            for seed in seeds:
                with self.sampler.programmed(seed):
                    self.sampler.shrink_errors(np.ones(x.shape[1]) if share is None else share)
                    raws.append(self._analog_layers(images.x))
            return np.array(raws)
        if share is not None:
            x = self.targets.effective + share * (x - self.targets.effective)
        weights = x * self.targets.gain
        if self.inference == "kernels" and self.network.plan:
            return self.network.plan(weights, images.x)
        return np.array([self.network.with_tensorflow(row, images.x) for row in weights])

    def score(self, raw: np.ndarray, images: Images) -> tuple[np.ndarray, np.ndarray]:
        """Each metric on `images`, and its sampling variance as a subset of the study's images."""
        values = [metric.values(raw, images.labels) for metric in self.metrics]
        means = np.array([value.mean(dtype=np.float64) for value in values])
        if not (np.isfinite(means).all() and np.isfinite(raw).all()):
            where = self.metrics[int(np.isfinite(means).argmin())].where
            raise InputError(
                f"{where} is NaN or infinite on a realization. Check it and the model."
            )
        n, total = len(images), len(self.images)
        if not 1 < n < total or not self.experiment.data.subset:
            return means, np.zeros(len(means))
        spread = np.array([value.var(ddof=1, dtype=np.float64) for value in values])
        return means, spread / n * (1 - n / total)  # drawn without replacement

    def measure(
        self, seeds: Seeds, x: np.ndarray, images: Images, share: np.ndarray | None = None
    ) -> np.ndarray:
        """The metrics (realizations, metrics) on all of `images`."""
        raws = self.outputs(seeds, x, images, share)
        return np.array([self.score(raw, images)[0] for raw in raws])

    def realize(self, indices: range) -> tuple[np.ndarray, np.ndarray, np.ndarray, Any]:
        """The study's realizations: conductances, metrics, subset variances, and any gradients."""
        shape = (len(indices), len(self.metrics), len(self.targets.gain))
        x = np.empty(shape[::2], np.float32)
        y, noise = np.empty((2, *shape[:2]))
        slopes = np.empty(shape, np.float32) if self.experiment.method == "gradient" else None

        def work(start: int, stop: int) -> None:
            for r in range(start, stop):
                seeds = Stream.STUDY.seeds(self.experiment.seed, [indices[r]])
                x[r], images = self.sampler.draw(seeds)[0], self._subset(indices[r])
                if slopes is None:
                    (raw,) = self.outputs(seeds, x[r : r + 1], images)
                else:
                    raw, by_weight = self._gradients(x[r] * self.targets.gain, images)
                    slopes[r] = by_weight * self.targets.gain
                y[r], noise[r] = self.score(raw, images)

        # Whole realizations per thread: one evaluates while another is in CrossSim's Python code,
        # and TensorFlow cannot keep all cores busy with one small pass.
        _threads.split(work, len(x))
        return x, y, noise, slopes

    def _subset(self, index: int) -> Images:
        if not self.experiment.data.subset:
            return self.images
        rng = np.random.default_rng(Stream.SUBSET.seeds(self.experiment.seed, [index])[0])
        return self.images[rng.choice(len(self.images), self.experiment.data.subset, replace=False)]

    def total_bounds(self) -> np.ndarray:
        """Where the mean squared gradient bounds the total index, (weights, metrics).

        Poincaré's inequality needs a normal error and the metric's own gradient.
        """
        normal = np.zeros(len(self.targets.gain), bool)
        for span, crossbar, device in zip(
            spans(self.crossbars), self.crossbars, self.devices, strict=True
        ):
            if not device.beyond_builtin():
                normal[span] = BuiltinSampler([crossbar], [device]).gaussian()
        return np.outer(normal, [not metric.smoothed for metric in self.metrics])

    def describe(self) -> dict[str, Any]:
        """What `check` prints."""
        labels = [metric.label for metric in self.experiment.metrics]
        return {
            "name": self.experiment.name,
            "samples": self.experiment.samples,
            "layers": self.network.describe(),
            "weights": len(self.targets.gain),
            "images": len(self.images),
            "nominal": dict(zip(labels, self.nominal, strict=True)),
            "simulator": self.sampler.name,
            "inference": self.inference,
        }

    @property
    def batch_limit(self) -> int:
        """The most realizations to hold at once: `batch_size`, or what fits in 128 MB."""
        copies = 1 + len(self.metrics) * (self.experiment.method == "gradient")
        fitting = 2**25 // (copies * len(self.targets.gain))
        return min(self.experiment.batch_size, max(fitting, 2 * _threads.count()))
