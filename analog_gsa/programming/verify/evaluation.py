"""What a network scores on chips that are written once, with no study and no plan."""

from collections.abc import Sequence

import numpy as np

from ..._support import _memory
from ..._support._durations import DAY, in_words
from ..._support._progress import say
from ...data.contents import content_hashes, is_among
from ...data.examples import Examples
from ...errors import InputError
from ...mapping.fitted_scaling import needs_fit
from ...networks.signals import NoSignals
from ...results.evaluation import ChipEvaluation, Compensation, MetricAtAge
from ...subject.calibration_data import calibration_for
from ...subject.streams import Stream
from ...subject.subject import Subject
from ..chip.model import ChipModel
from ..chip.real_inputs import PRODUCTS
from ..procedures.layer_gain import LayerGain
from ..procedures.lists import PreciseList
from . import statistics
from .programmed_chip import Renewal
from .trial import Candidate, Outcome, Trial


def evaluate_chips(
    subject: Subject,
    chips: int,
    ages: Sequence[float],
    compensates_drift: bool,
    calibration: Examples | None,
) -> ChipEvaluation:
    """Score every metric on the chips that `verify` would draw, at each of `ages` in days.

    Without `ages`, the chips have the age in their devices' settings.
    """
    shown, sampler = subject.supplied.shown, subject.sampler
    warnings = sampler.check_ages(ages) if ages else []
    device_calibration = subject.devices[0].calibration or "none"
    drifts = bool(ages) or sampler.drifts
    compensation: Compensation = "none"
    if drifts and compensates_drift:
        compensation = "layer-gain" if device_calibration == "none" else device_calibration
    if drifts and not (ages or compensates_drift) and device_calibration != "none":
        ages = [_required_age(subject)]  # a chip of unstated age is calibrated when it runs

    keys = subject.experiment.verify.model_copy(update={"samples": chips})
    chip_model, notes = ChipModel(subject, keys), []
    is_fitted = any(map(needs_fit, subject.devices))
    if is_fitted or {compensation, device_calibration} != {"none"}:
        data = calibration_for(subject, calibration)
        chip_model.calibration_examples = data.examples[:PRODUCTS]
        used = data.examples if is_fitted else chip_model.calibration_examples
        if seen := int(is_among(subject.examples, content_hashes(used)).sum()):
            warnings.append(
                f"{seen:,} of the {len(subject.examples):,} scored examples also served to "
                "calibrate the chips, without their labels, which may flatter the figures. Give "
                "others with --calibration, such as training examples."
            )
        else:
            notes.append(f"The chips are calibrated on {len(used):,} examples {data.description}.")
        warnings += data.warnings
    elif calibration is not None:
        notes.append("The calibration examples were not used, as nothing here is calibrated.")

    description = subject.describe(for_study=False)
    renewal = _renewal(chip_model, compensation)
    written_once = Candidate(
        PreciseList(np.arange(0)), renewal, subject.metrics[1:], only_renewed=bool(renewal)
    )
    followed: list[float | None] = [*dict.fromkeys(ages)] or [None]
    trial = Trial(chip_model, 0, shown, always_counts=True)
    (by_age,) = trial.follow([written_once], Stream.VERIFY, [subject.examples], followed)
    outcomes = {aged.days: aged.calibrated_again or aged.as_programmed for aged in by_age}
    refusals = [outcome.refusal for outcome in outcomes.values()]
    if refusal := by_age[0].as_programmed.refusal or (all(refusals) and refusals[0]):
        raise refusal

    results = [
        _summarized(
            metric.label,
            _age_in_settings(subject) if days is None else days,
            _scores(outcomes[days], number),
        )
        for number, metric in enumerate(subject.experiment.metrics)
        for days in ages or followed
    ]
    warnings += [line for days, outcome in outcomes.items() for line in _doubts(days, outcome)]
    if chips == 1:
        notes.append("One chip shows no spread. Give --chips 5 or more for an interval.")
    if subject.experiment.inference == "crosssim":
        notes.append("Any converter ranges that are not given are fitted to the scored examples.")
    return ChipEvaluation(
        name=description.name,
        chips=chips,
        examples=description.images,
        weights=description.weights,
        digital=description.digital_metrics,
        nominal=description.nominal,
        results=results,
        drift_compensation=compensation,
        simulator=description.simulator,
        inference=description.inference,
        notes=[_treatment(compensation, device_calibration, drifts), *notes, *description.notes],
        warnings=list(dict.fromkeys([*description.warnings, *warnings])),
        versions=subject.versions(),
        settings=subject.experiment.settings(),
    )


def _age_in_settings(subject: Subject) -> float | None:
    """In days; None if the layers differ in it, or if a CrossSim file sets it."""
    if not subject.sampler.drifts:
        return 0.0
    ages = {
        device.drift_days if device.crosssim_json else device.drift_days or 0.0
        for device in subject.devices
    }
    return ages.pop() if len(ages) == 1 else None


def _required_age(subject: Subject) -> float:
    days = _age_in_settings(subject)
    if days is None:
        raise InputError(
            "The layers have no single age in their settings. Give --ages, to measure a calibrated "
            "device whose drift is not compensated."
        )
    return days


def _renewal(chip_model: ChipModel, compensation: Compensation) -> Renewal | None:
    if compensation == "none":
        return None
    subject = chip_model.subject
    say("Finding each layer's ranges.", subject.supplied.shown and not subject.layout.is_small)
    try:
        usual = chip_model.calibration
    except NoSignals as error:
        raise InputError(
            f"Compensating drift needs each layer's inputs. {error} With "
            "--no-drift-compensation they are not needed."
        ) from None
    _memory.release(subject.layout.size)
    return LayerGain(usual) if compensation == "layer-gain" else usual


def _treatment(compensation: Compensation, device_calibration: str, drifts: bool) -> str:
    """A sentence on what is done to the chips after they are written."""
    steps = "gain and offset" if device_calibration == "gain" else "offset"
    calibrated = f"in each column's {steps}, as device.calibration asks"
    turn_off = "Turn that off with --no-drift-compensation."
    if compensation == "layer-gain":
        return f"At each age, each chip gets the usual drift gain, one per layer. {turn_off}"
    if compensation != "none":
        return f"At each age, each chip is calibrated anew {calibrated}. {turn_off}"
    ageing = "Drift is not compensated" if drifts else "The chips have not drifted"
    if device_calibration == "none":
        return f"{ageing}. No drift gain or calibration is applied."
    return f"{ageing}. Each chip is calibrated once, after writing, {calibrated}."


def _scores(outcome: Outcome, number: int) -> np.ndarray:
    """One metric on each chip. All are NaN if a chip could not be calibrated."""
    if outcome.refusal:
        return np.full(len(outcome.main), np.nan)
    return np.array(outcome.losses)[:, number - 1] if number else outcome.main


def _summarized(output: str, days: float | None, values: np.ndarray) -> MetricAtAge:
    if not np.isfinite(values).all():
        return MetricAtAge(output, days, None, None, None, values.tolist())
    if len(values) == 1:
        return MetricAtAge(output, days, float(values[0]), None, None, values.tolist())
    mean, std = float(values.mean()), float(values.std(ddof=1))
    return MetricAtAge(output, days, mean, std, statistics.mean_interval(values), values.tolist())


def _doubts(days: float | None, outcome: Outcome) -> list[str]:
    when = "" if days is None else f" after {in_words(days * DAY)}"
    if outcome.refusal:
        return [f"There are no figures{when}, as a chip fails there. {outcome.refusal}"]
    doubts = []
    if outcome.warnings:
        doubts.append(
            f"{len(outcome.warnings):,} of the {len(outcome.main):,} chips gave warnings{when}. "
            f"The first: {outcome.warnings[0][0]}"
        )
    if not (np.isfinite(outcome.main).all() and np.isfinite(outcome.losses).all()):
        doubts.append(f"A metric is not finite on some chips{when}, so it has no mean.")
    return doubts
