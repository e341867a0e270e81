"""A network on a device, with its data and metrics."""

import copy
import importlib.metadata
import platform
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._support import _memory, _threads
from .._version import __version__
from ..data.examples import Examples
from ..errors import InputError
from ..experiment.identity import Fingerprint
from ..experiment.schema import Experiment, PlanSection, VerifySection
from ..hardware.chip_sampler import RANDOM_STREAM, ChipSampler, draws_by_section
from ..hardware.device import Device
from ..hardware.layout import MOST_SMALL, ChipLayout
from ..hardware.simulators import crosssim_version, resolve_simulator
from ..mapping.fitted_scaling import FitCurvature, fitted_layers, needs_fit, with_stored_fits
from ..networks.layers import AnalogLayer
from ..networks.metrics.agreement import DigitalNetwork
from ..networks.metrics.evaluation import Evaluation, Forward
from ..networks.metrics.metric import Metric
from ..networks.outputs import Outputs
from ..results.description import Description
from .calibration_data import calibration_for
from .calibrator import Calibrator, Kind
from .circuit_inference import CircuitInference
from .data import DataSet, held_out_end
from .inference import ExactInference, Inference, Programmed
from .method_cautions import method_cautions
from .metrics import make_metrics
from .network import digital_share, digital_warnings, embedding_notes, layer_devices, load_model
from .scoring import Scoring
from .streams import Seeds, Stream
from .supplied import NetworkSize, Supplied

_BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Earlier:
    """What a stored run or plan has settled about its chip."""

    layers: Sequence[AnalogLayer]
    plan: PlanSection
    random_stream: int


class Subject:
    """What a study, a plan and an explanation each take. Loading it checks that it can run.

    A scaling is fitted on the `calibration` examples, or else on the experiment's. With an
    `earlier` run or plan, its fitted numbers are used, and nothing is fitted again.
    """

    def __init__(
        self,
        experiment: Experiment,
        supplied: Supplied,
        *,
        calibration: Examples | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        self.experiment, self.supplied = experiment, supplied
        self._given_calibration = calibration
        self._fit_warnings: list[str] = []
        self.calibration_section = earlier.plan if earlier else experiment.plan
        """It names the examples that the mapping is fitted on, and a realization calibrated on."""
        self.random_stream = earlier.random_stream if earlier else RANDOM_STREAM
        model = load_model(experiment, supplied)
        self.data = DataSet(experiment, supplied, model)
        examples = self.data.stretch(0, self.data.count)
        assert examples is not None
        self.network = model.open(examples)
        devices = layer_devices(experiment, self.network)
        if supplied.require_memory:
            supplied.require_memory(self._footprint(devices))
        self.examples = self._conformed(examples, first_number=0)
        """Those that the metrics are scored on."""
        self.metrics = make_metrics(
            experiment.metrics, self.network, supplied, self.examples, model.predicts_next_token
        )
        self._scoring = Scoring(self.network, self.metrics, self.examples, supplied.labels_optional)
        if any(map(needs_fit, devices)):  # a fit needs the metrics before any chip exists
            self._scoring.settle(DigitalNetwork(self.network))
        self._put_on(devices, earlier.layers if earlier else ())
        with self._without_errors() as forward:
            self.examples, nominal = self._scoring.settle(forward, self._is_threaded)
        self.nominal = nominal
        """The metrics without programming errors."""

    @cached_property
    def digital_metrics(self) -> np.ndarray:
        """The metrics of the model as given: its own weights, with no mapping and no circuits."""
        usable = np.flatnonzero(np.isfinite(self.nominal))
        metrics, scores = [self.metrics[k] for k in usable], np.full(len(self.metrics), np.nan)
        if metrics:
            digital = DigitalNetwork(self.network)
            scores[usable] = self._scoring.of(digital, self.examples, metrics).scores
        return scores

    def _footprint(self, devices: Sequence[Device]) -> NetworkSize:
        return NetworkSize(
            self.network.layers,
            sum(note.weights for note in self.network.notes),
            draws_by_section(self.random_stream, devices)
            and self.experiment.inference != "crosssim",
            devices[0].calibration in ("offset", "gain"),
        )

    def _conformed(self, examples: Examples, first_number: int) -> Examples:
        numbers = first_number + np.arange(len(examples))
        return replace(self.network.conform(examples, self.data.name), numbers=numbers)

    def _put_on(self, devices: list[Device], stored: Sequence[AnalogLayer] = ()) -> None:
        experiment, self.devices = self.experiment, devices
        simulator = resolve_simulator(experiment.simulator, experiment.inference, devices)
        kind = devices[0].calibration
        if kind in ("offset", "gain") and experiment.inference == "crosssim":
            raise InputError(
                "device.calibration: a study calibrates by a formula that knows nothing of "
                "converters, read noise or wires, so it cannot use 'inference: crosssim'. Remove "
                "one of them. `analog-gsa verify` measures calibration on any chip."
            )
        self.layers = list(self.network.layers)
        """The analog layers, with any fitted gains and limits."""
        if any(map(needs_fit, devices)):
            shown = self.supplied.shown and sum(layer.size for layer in self.layers) > MOST_SMALL
            self.layers = with_stored_fits(self.layers, devices, stored) or fitted_layers(
                self.layers, devices, simulator, self._curvature, shown
            )
        by_section = draws_by_section(self.random_stream, devices)
        has_circuits = experiment.inference == "crosssim"
        self.sampler = ChipSampler(
            simulator, self.layers, devices, by_section, experiment.simulator, has_circuits
        )
        self.layout = self.sampler.layout
        _memory.release(self.layout.size)
        if len(self.sampler.errorless) == len(self.layers) and not self.supplied.errors_optional:
            raise InputError(
                "device: no layer has a programming error, so every realization would be the "
                "same. Give an alpha above 0, or a model that has an error."
            )
        self.calibrator = self.calibrator_for(kind) if kind in ("offset", "gain") else None
        """Only on a device that is always calibrated."""
        self.exact_products = ExactInference(self.network, self.layout, self.calibrator)
        self.inference: Inference = self.exact_products
        if has_circuits:
            self.inference = CircuitInference(self.network, self.sampler, self.examples)

    def calibrator_for(self, kind: Kind) -> Calibrator:
        return Calibrator.of(self.network, self.mapped_weights(), self._calibration_examples, kind)

    def handling(self, settings: VerifySection) -> VerifySection:
        """Return `settings`, with the `corrections` of a calibrated device as their default."""
        kind = self.devices[0].calibration
        if self.calibrator is None:
            return settings
        if settings.corrections == "none":
            raise InputError(
                f"'corrections: none' contradicts 'device.calibration: {kind}', by which every "
                "chip is calibrated. Leave one of them out."
            )
        return settings.model_copy(update={"corrections": settings.corrections or kind})

    @cached_property
    def _calibration_examples(self) -> Examples:
        asking = copy.copy(self)
        asking.experiment = self.experiment.model_copy(update={"plan": self.calibration_section})
        return calibration_for(asking, self._given_calibration).examples

    @cached_property
    def calibration_digest(self) -> str:
        """It identifies the examples that a mapping is fitted on, and a chip calibrated on."""
        return self._calibration_examples.digest()

    @cached_property
    def _curvature(self) -> FitCurvature:
        examples, warn = self._calibration_examples, self._fit_warnings.extend
        return FitCurvature(self.network, self.metrics, examples, self.real_examples, warn)

    @property
    def real_examples(self) -> Examples | None:
        """The scored examples, unless calibration examples only stand in for them."""
        return None if self.supplied.only_calibration else self.examples

    def with_devices(self, devices: list[Device]) -> "Subject":
        """Put the same network and examples on other devices.

        The result can be sampled and scored, but not stored.
        """
        other = copy.copy(self)
        # A fit depends on the device, so it is kept only if no more than the calibration changes.
        kind = {"calibration": devices[0].calibration}
        is_alike = devices == [device.model_copy(update=kind) for device in self.devices]
        other._put_on(devices, self.layers if is_alike else ())  # noqa: SLF001 (of this class)
        return other

    def mapped_weights(self) -> np.ndarray:
        """The network's weights (weights,) as a chip without errors holds them."""
        weights = self.layout.effective()
        for section in self.layout.sections:
            section.put(weights, section.of(weights).ravel() * section.mapped.gains())
        return weights

    def blank_held(self) -> np.ndarray:
        """Room for what one chip holds, as `Programmed.held`."""
        has_circuits = self.inference is not self.exact_products
        return np.empty([self.layout.devices] * has_circuits + [self.layout.size], np.float32)

    def hold(self, held: np.ndarray, part: ChipLayout, conductances: np.ndarray) -> None:
        """Enter the `conductances` (devices, cells) of one part of a chip into `held`."""
        part.put(held, conductances if held.ndim > 1 else part.targets.effective_of(conductances))

    @cached_property
    def held_out(self) -> Examples | None:
        """The examples that follow the studied ones, up to half as many. No study sees them."""
        count = self.data.count
        examples = self.data.stretch(count, held_out_end(count))
        if examples is None:
            return None
        examples = self._conformed(examples, first_number=count)
        if not self._scoring.has_own_labels:
            return examples
        with self._without_errors() as forward:
            return self._scoring.labelled(examples, forward)

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Everything that a realization's outputs, or their sums, depend on."""
        version = f" {crosssim_version()}" if self.sampler.name == "crosssim" else ""
        contents = {
            "the model": f"sha256 {self.network.digest}",
            "the data set": f"sha256 {self.examples.digest()}",
            "the simulator": self.sampler.name + version,
        }
        if self.calibrator:
            contents["the calibration data"] = f"sha256 {self.calibration_digest}"
        return Fingerprint.of(self.experiment, contents)

    def versions(self) -> dict[str, str]:
        """Return the versions of the packages that its numbers come from."""
        versions = {"analog_gsa": __version__, "python": platform.python_version()}
        versions |= {name: importlib.metadata.version(name) for name in ("numpy", "scipy", "numba")}
        versions |= self.network.versions
        if self.sampler.name == "crosssim":
            versions["crosssim"] = str(crosssim_version())
        return versions

    def describe(self, for_study: bool = True) -> Description:
        labels = [metric.label for metric in self.experiment.metrics]
        digital = digital_share(self.network)
        notes = [note for metric in self.metrics for note in metric.notes]
        notes += [*self.data.notes(self.examples), *embedding_notes(self.network)]
        if self._scoring.has_own_labels and self.examples.labels is not None:
            notes.append(
                "The data have no labels, so the metrics are scored against the answers of the "
                "network without programming errors."
            )
        on_method = method_cautions(self.experiment, self.devices) if for_study else []
        return Description(
            name=self.experiment.name,
            samples=self.experiment.samples,
            layers=list(self.network.notes),
            weights=self.layout.size,
            digital=digital,
            errorless_layers=list(self.sampler.errorless),
            images=len(self.examples),
            nominal=dict(zip(labels, self.nominal.tolist(), strict=True)),
            digital_metrics=dict(zip(labels, self.digital_metrics.tolist(), strict=True)),
            simulator=self.sampler.name,
            inference=self.inference.name,
            warnings=[
                *digital_warnings(self.network),
                *self.sampler.cautions,
                *on_method,
                *dict.fromkeys(self._fit_warnings),
                *self.data.warnings,
            ],
            notes=list(dict.fromkeys(notes)),
        )

    def batch_limit(self, copies: int = 1) -> int:
        """The most realizations to hold at once, with `copies` numbers for each weight.

        That is `batch_size`, or what fits in 128 MB.
        """
        fitting = _BATCH_BYTES // (4 * copies * self.layout.size)
        return min(self.experiment.batch_size, max(fitting, _threads.count()))

    def exact_chip(self) -> Programmed:
        """A chip without programming errors."""
        has_circuits = self.inference is not self.exact_products
        held = self.layout.targets.conductances if has_circuits else self.layout.effective()
        return Programmed(Stream.OTHER.seeds(0, [0])[0], held)

    def _without_errors(self) -> AbstractContextManager[Forward]:
        if self._scoring.is_piecewise:
            return self.inference.as_programmed(self.exact_chip())
        return nullcontext(self.exact_outputs)

    def exact_outputs(self, examples: Examples) -> Outputs:
        """Return the outputs of a chip without programming errors."""
        return self.inference.programmed([self.exact_chip()], examples)[0]

    def evaluate(
        self, chips: Sequence[Programmed], examples: Examples, metrics: list[Metric] | None = None
    ) -> list[Evaluation]:
        """Score each chip, by `metrics` or else by the experiment's."""
        metrics = metrics or self.metrics
        if self._scoring.is_piecewise:
            running = map(self.inference.as_programmed, chips)
            return [self._evaluate(chip, examples, metrics) for chip in running]
        outputs = self.inference.programmed(chips, examples)
        return [Evaluation.of(metrics, output, examples) for output in outputs]

    def evaluate_drawn(self, seeds: Seeds, x: np.ndarray, examples: Examples) -> list[Evaluation]:
        """The metrics for the effective conductances `x` that the sampler draws from `seeds`."""
        if self._scoring.is_piecewise:
            running = map(self.inference.as_drawn, seeds, x)
            return [self._evaluate(chip, examples, self.metrics) for chip in running]
        outputs = self.inference.drawn(seeds, x, examples)
        return [Evaluation.of(self.metrics, output, examples) for output in outputs]

    def evaluate_weights(self, weights: np.ndarray, examples: Examples) -> Evaluation:
        """The metrics with exact products of `weights` (weights,), calibrated if the device is."""
        return self._scoring.of(self.exact_products.with_weights(weights), examples, self.metrics)

    def _evaluate(
        self, running: AbstractContextManager[Forward], examples: Examples, metrics: list[Metric]
    ) -> Evaluation:
        with running as forward:
            return self._scoring.of(forward, examples, metrics, self._is_threaded)

    @property
    def _is_threaded(self) -> bool:
        """CrossSim's circuits serve only the thread that programmed them."""
        return isinstance(self.inference, ExactInference)

    def score(self, outputs: Outputs, examples: Examples) -> np.ndarray:
        """The metrics (metrics,) of the network's `outputs` on `examples`."""
        return Evaluation.of(self.metrics, outputs, examples).scores

    def scores(self, outputs: Iterable[Outputs], examples: Examples) -> np.ndarray:
        """The metrics (realizations, metrics) of several realizations' outputs."""
        return np.array([self.score(output, examples) for output in outputs])


def means(values: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([value.mean(dtype=np.float64) for value in values])
