"""A network on a device, with its data and metrics."""

import copy
import importlib.metadata
import platform
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .. import _threads
from .._version import __version__
from ..errors import InputError
from ..experiment.identity import Fingerprint
from ..experiment.schema import Experiment, PlanSection, VerifySection
from ..hardware.device import Device
from ..hardware.simulators import crosssim_version, make_sampler, resolve_simulator
from ..hardware.targets import Targets
from ..networks.data import Examples
from ..networks.layers import AnalogLayer
from ..networks.outputs import Outputs
from ..results.description import Description
from .calibration_data import calibration_for
from .calibrator import Calibrator, Kind
from .circuit_inference import CircuitInference
from .data import DataSet, held_out_end
from .fitted_scaling import fitted_layers, needs_fit, weight_curvature, with_stored_fits
from .inference import ExactInference, Inference, Programmed
from .method_cautions import method_cautions
from .metrics import make_metric
from .network import digital_share, digital_warnings, layer_devices, load_model
from .streams import Stream
from .supplied import Supplied

_BATCH_BYTES = 2**27


@dataclass(frozen=True)
class Earlier:
    """What a stored run or plan has settled about its chip."""

    layers: Sequence[AnalogLayer]
    plan: PlanSection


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
        self.calibration_section = earlier.plan if earlier else experiment.plan
        """It names the examples that the mapping is fitted on, and a realization calibrated on."""
        model = load_model(experiment, supplied)
        self.data = DataSet(experiment, supplied, model.framework)
        examples = self.data.stretch(0, self.data.count)
        assert examples is not None
        self.network = model.open(examples)
        self.examples = self.network.conform(examples, self.data.name)
        """Those that the metrics are scored on."""
        self.metrics = [
            make_metric(section, number, self.network, supplied)
            for number, section in enumerate(experiment.metrics)
        ]
        devices, self._has_own_labels = layer_devices(experiment, self.network), False
        if any(map(needs_fit, devices)):
            self._settle_metrics()
        self._put_on(devices, earlier.layers if earlier else ())
        self.nominal = self._check_metrics(self.exact_outputs(self.examples))
        """The metrics without programming errors."""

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
            self.layers = with_stored_fits(self.layers, devices, stored) or fitted_layers(
                self.layers, devices, simulator, self._curvature
            )
        self.sampler = make_sampler(simulator, self.layers, devices, requested=experiment.simulator)
        if len(self.sampler.errorless) == len(self.layers):
            raise InputError(
                "device: no layer has a programming error, so every realization would be the "
                "same. Give an alpha above 0, or a model that has an error."
            )
        self.calibrator = self.calibrator_for(kind) if kind in ("offset", "gain") else None
        """Only on a device that is always calibrated."""
        self.inference: Inference = (
            CircuitInference(self.network, self.sampler, self.examples)
            if experiment.inference == "crosssim"
            else ExactInference(self.network, self.targets, self.calibrator)
        )

    def calibrator_for(self, kind: Kind) -> Calibrator:
        return Calibrator.of(self.network, self.targets.weights, self._calibration_examples, kind)

    def handling(self, settings: VerifySection) -> VerifySection:
        """`settings`, whose `corrections` are by default those of a calibrated device."""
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
    def _curvature(self) -> np.ndarray:
        return weight_curvature(self.network, self.metrics, self._calibration_examples)

    def with_devices(self, devices: list[Device]) -> "Subject":
        """The same network and examples on other devices, to sample and score but not to store."""
        other = copy.copy(self)
        # A fit depends on the device, so it is kept only if no more than the calibration changes.
        kind = {"calibration": devices[0].calibration}
        is_alike = devices == [device.model_copy(update=kind) for device in self.devices]
        other._put_on(devices, self.layers if is_alike else ())  # noqa: SLF001 (of this class)
        return other

    def _settle_metrics(self) -> None:
        """Show them the digital network's outputs, as a fit needs them before any chip exists."""
        weights = np.concatenate([layer.weights.ravel() for layer in self.network.layers])
        (outputs,) = self.network.outputs(weights[None], self.examples)
        copy.copy(self)._check_metrics(outputs)  # noqa: SLF001 (any labels are to be the chip's)

    def _check_metrics(self, outputs: Outputs) -> np.ndarray:
        self._has_own_labels = self.supplied.labels_optional and self.examples.labels is None
        self.examples = self._labelled(self.examples, outputs)
        nominal = np.full(len(self.metrics), np.nan)
        for k, metric in enumerate(self.metrics):
            try:
                metric.check(outputs, self.examples.labels)
                nominal[k] = metric.score(outputs, self.examples.labels)
            except InputError:
                if not self._has_own_labels:  # else only scoring will fail, which a plan need not
                    raise
        return nominal

    def _labelled(self, examples: Examples, outputs: Outputs | None = None) -> Examples:
        """With the error-free network's answers, where those stand in for labels."""
        if not self._has_own_labels:
            return examples
        outputs = outputs or self.exact_outputs(examples)
        answers = (metric.own_labels(outputs) for metric in self.metrics)
        return replace(examples, labels=next((one for one in answers if one is not None), None))

    @property
    def targets(self) -> Targets:
        return self.sampler.targets

    @cached_property
    def held_out(self) -> Examples | None:
        """Up to half as many examples again, which no study sees."""
        count = self.data.count
        examples = self.data.stretch(count, held_out_end(count))
        return examples and self._labelled(self.network.conform(examples, self.data.name))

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
            contents["the calibration data"] = f"sha256 {self._calibration_examples.digest()}"
        return Fingerprint.of(self.experiment, contents)

    def versions(self) -> dict[str, str]:
        """Of the packages that its numbers come from."""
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
        if self._has_own_labels and self.examples.labels is not None:
            notes.append(
                "The data have no labels, so the metrics are scored against the answers of the "
                "network without programming errors."
            )
        on_method = method_cautions(self.experiment, self.devices) if for_study else []
        return Description(
            name=self.experiment.name,
            samples=self.experiment.samples,
            layers=list(self.network.notes),
            weights=len(self.targets),
            digital=digital,
            errorless_layers=list(self.sampler.errorless),
            images=len(self.examples),
            nominal=dict(zip(labels, self.nominal.tolist(), strict=True)),
            simulator=self.sampler.name,
            inference=self.inference.name,
            warnings=[
                *digital_warnings(digital),
                *self.sampler.cautions,
                *on_method,
                *self.data.warnings,
            ],
            notes=list(dict.fromkeys(notes)),
        )

    def batch_limit(self, copies: int = 1) -> int:
        """The most realizations to hold at once, with `copies` numbers for each weight.

        That is `batch_size`, or what fits in 128 MB.
        """
        fitting = _BATCH_BYTES // (4 * copies * len(self.targets))
        return min(self.experiment.batch_size, max(fitting, _threads.count()))

    def exact_outputs(self, examples: Examples) -> Outputs:
        """Those of a chip without programming errors."""
        (seed,) = Stream.OTHER.seeds(0, [0])
        return self.inference.programmed([Programmed(seed, self.targets.conductances)], examples)[0]

    def example_values(self, outputs: Outputs, examples: Examples) -> list[np.ndarray]:
        """Per metric, its value on each example."""
        return [metric.finite_values(outputs, examples.labels) for metric in self.metrics]

    def score(self, outputs: Outputs, examples: Examples) -> np.ndarray:
        """The metrics (metrics,) of the network's `outputs` on `examples`."""
        return np.array([metric.score(outputs, examples.labels) for metric in self.metrics])

    def scores(self, outputs: Iterable[Outputs], examples: Examples) -> np.ndarray:
        """The metrics (realizations, metrics) of several realizations' outputs."""
        return np.array([self.score(one, examples) for one in outputs])


def means(values: Sequence[np.ndarray]) -> np.ndarray:
    return np.array([value.mean(dtype=np.float64) for value in values])
