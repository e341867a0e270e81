"""Holding the rise in loss that a plan predicted against the one that its chips show."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..._support._durations import DAY, in_words
from ...data.examples import Examples
from ...networks.curvature.curvature import MEAN_WEIGHT
from ...networks.metrics.agreement import Cosine, DigitalNetwork, Divergence
from ...networks.metrics.evaluation import Forward
from ...networks.metrics.metric import Labels, Metric
from ...networks.metrics.perplexity import Perplexity
from ...networks.metrics.standard import CrossEntropy
from ...networks.outputs import Outputs
from ...results.plan import PlanSummary
from ..chip.model import ChipModel
from .statistics import USUAL_LEVEL, mean_interval
from .trial import Outcome

_FAR, _SURELY = 3.0, 1.5
"""A rise is far from the predicted one if its mean is off by the first factor, and all of its
interval by the second."""
_STRICT_LEVEL = 0.995
"""Of that interval, where nothing unplanned is known: a metric's noise can dwarf a small rise."""
_ROUNDING = 1e-6
"""What float32 leaves uncertain in a loss in nats, or in a cosine."""
_PROBES = 8
_FEW_EXAMPLES = 100
_LARGE_LOSS = 0.5
"""A rise of so many nats, or such a fall in a cosine, is beyond a second-order expansion."""
_PRICES = {"read_cost", "write_time", "read_time", "product_time"}
_MAPPING = (
    "the mapping's rounding and clipping, which the prediction leaves out (try more cell_bits, or "
    "another scaling)"
)

_AS_LOSS: dict[type[Metric], np.ufunc] = {
    CrossEntropy: np.positive,
    Divergence: np.positive,
    Perplexity: np.log,
    Cosine: np.negative,
}
"""The metrics that are the plan's loss themselves, up to a constant and this function."""


class QuadraticLoss(Metric):
    """The loss of `Metric.probe`, to second order in the outputs' change from a `reference`.

    It is d' H d / 2 for a change d, by Hutchinson's estimator. Accuracy has no other loss.
    """

    needs_labels = False

    def __init__(self, metric: Metric, reference: Forward) -> None:
        super().__init__(metric.where, metric.head)
        self._metric, self._reference = metric, reference
        self._latest: tuple[Examples, np.ndarray] | None = None

    def labels_of(self, examples: Examples) -> Labels:
        latest = self._latest
        if latest is None or latest[0] is not examples:
            latest = self._latest = examples, self._reference(examples).joined
        return latest[1]

    def check(self, outputs: Outputs, labels: Labels) -> None:
        """The metric that it stands for has been checked."""

    def values(self, outputs: Outputs, labels: Labels) -> np.ndarray:
        reference = replace(outputs, joined=self._need(labels))
        change, rng = outputs.joined - reference.joined, np.random.default_rng(0)
        shape, squares = (len(outputs), self._metric.probe_width(reference)), []
        for _ in range(_PROBES):
            signs = 2 * rng.integers(2, size=shape, dtype=np.int8).astype(np.float32) - 1
            direction = self._metric.probe(reference, signs)
            squares.append((direction * change).sum(axis=1, dtype=np.float64) ** 2)
        return np.mean(squares, axis=0) / 2

    def slopes(self, outputs: Outputs, labels: Labels, temperature: float) -> np.ndarray:
        raise TypeError("This loss is only measured, and has no slopes.")


@dataclass(frozen=True)
class _Rise:
    """A rise in loss: its mean over chips, and that mean's interval."""

    mean: float
    low: float
    high: float


class Prediction:
    """What a plan predicted for the metric numbered `output`, at its own length."""

    def __init__(self, plan: PlanSummary, chip_model: ChipModel, output: int) -> None:
        self._plan, self._chip_model, self._output = plan, chip_model, output
        subject = self._subject = chip_model.subject
        self._metric = subject.metrics[output]
        self._as_loss = _AS_LOSS.get(type(self._metric))

        mapped_weights = cache(subject.mapped_weights)

        def error_free(examples: Examples) -> Outputs:
            return subject.network.outputs(mapped_weights()[None], examples)[0]

        references = () if self._as_loss else (error_free, DigitalNetwork(subject.network))
        self.losses: list[Metric] = [QuadraticLoss(self._metric, each) for each in references]
        """What the plan's chips must be scored by, beside the metric."""

    def warning(self, outcome: Outcome, days: float | None, calibrated_again: bool) -> str | None:
        """Say so if the plan's chips, at the age of `days` or else the devices', are far off.

        A plan's corrections undo some of the mapping's rounding and clipping. So its chips may
        lie about the error-free chip or about the digital network, and either will do.
        """
        plan, predicted = self._plan, self._plan.loss_with
        unplanned = list(self._unplanned(days, calibrated_again))
        over_chip, over_digital = self._rises(outcome, USUAL_LEVEL if unplanned else _STRICT_LEVEL)
        least, most = sorted((over_chip, over_digital), key=lambda rise: rise.mean)
        if least.mean > _FAR * predicted and least.low > _SURELY * predicted:
            rise, causes = least, unplanned
            if most.mean - least.mean > least.mean / 2:
                causes.append(_MAPPING)
            causes = causes or list(self._misjudged(least))
        elif most.mean < predicted / _FAR and most.high < predicted / _SURELY:
            rise, causes = most, list(self._other_settings()) or list(self._misjudged(most))
        elif over_digital.low > _FAR * max(predicted, plan.loss_without, over_chip.mean):
            rise, causes = over_digital, [_MAPPING]
        else:
            return None
        figure = ""
        if isinstance(self._metric, Perplexity) and predicted < 100:
            expected = self._subject.nominal[self._output] * np.exp(predicted)
            figure = f" (a perplexity of about {expected:.4g}, against {outcome.main.mean():.4g})"
        when = "" if days is None else f" after {in_words(days * DAY)}"
        return (
            f"the loss rises by {rise.mean:.3g}{when}, far from the {predicted:.3g} that the plan "
            f"predicted{figure}. The likely cause is {'; or '.join(causes)}."
        )

    def _rises(self, outcome: Outcome, level: float) -> list[_Rise]:
        """Return the rise over the chip without errors, and that over the digital network."""
        values, rounding = outcome.main, 0.0
        references = [
            float(scores[self._output])
            for scores in (self._subject.nominal, self._subject.digital_metrics)
        ]
        by_chip = list(np.transpose(outcome.losses))
        if as_loss := self._as_loss:
            by_chip, rounding = [as_loss(values) - as_loss(r) for r in references], _ROUNDING
        elif self._metric.is_plain_mean:  # whose own squared change is part of a plan's loss
            by_chip = [
                (of_outputs + MEAN_WEIGHT * (values - reference) ** 2 / 2) / (1 + MEAN_WEIGHT)
                for of_outputs, reference in zip(by_chip, references, strict=True)
            ]
        intervals = [mean_interval(rises, level) for rises in by_chip]
        return [_Rise((low + high) / 2, low - rounding, high + rounding) for low, high in intervals]

    def _unplanned(self, days: float | None, calibrated_again: bool) -> Iterator[str]:
        """Name what happens to these chips that the prediction leaves out."""
        if self._subject.sampler.drifts if days is None else days:
            yield (
                "drift, which the plan does not see: devices drift at different rates, and no "
                "calibration undoes that"
                if calibrated_again
                else "drift, which the plan does not see: these corrections date from programming"
            )
        if self._chip_model.settings.relaxation:
            yield "relaxation, which comes after the plan's reads"
        if self._subject.inference.name == "crosssim":
            yield "the circuits' read noise, converters and wires, which the prediction leaves out"
        yield from self._other_settings()

    def _other_settings(self) -> Iterator[str]:
        planned, now = (
            self._plan.precision.precision_keys(),
            self._chip_model.settings.precision_keys(),
        )
        changes = [
            f"{key} {now.get(key, 'unset')} in place of {planned.get(key, 'unset')}"
            for key in sorted((planned.keys() | now.keys()) - _PRICES)
            if planned.get(key) != now.get(key)
        ]
        if changes:
            yield f"other chip settings than were planned for ({', '.join(changes)})"

    def _misjudged(self, rise: _Rise) -> Iterator[str]:
        """Name what can make the prediction wrong for the very chips that it was made for."""
        plan = self._plan
        if plan.calibration_images < _FEW_EXAMPLES:
            yield f"too few calibration examples ({plan.calibration_images:,})"
        is_in_nats = bool(self._as_loss) or self._metric.smoothed
        if is_in_nats and min(plan.loss_without, max(rise.mean, plan.loss_with)) > _LARGE_LOSS:
            yield "errors too large for a prediction of second order"
        if plan.study_images_seen < len(self._subject.examples):
            yield "calibration examples that are unlike the scored ones (plan on some like them)"
        else:
            yield "errors so large that the shifted targets leave the devices' range"
