"""python -m benchmarks.devices pcm | stuck | rram RRAM_FILE: what each remedy buys on ResNet-14.

Each table goes to the block of that name in docs/real-devices.md. No study is run, so the list is
the curvature ranking's.
"""

import sys
import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

from analog_gsa import make_plan
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.layer_gain import LayerGain
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.procedures.procedure import Procedure, RunContext
from analog_gsa.programming.procedures.registry import PLAN, PROCEDURES
from analog_gsa.programming.verify import statistics
from analog_gsa.programming.verify.programmed_chip import renewal_of
from analog_gsa.programming.verify.trial import Candidate, Outcome, Trial
from analog_gsa.results.folder import RunFolder
from analog_gsa.subject.stored import reopen_without_study
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.supplied import Supplied

from .publish import publish, table

PAGE, CHIPS, LISTED = "real-devices.md", 12, 1000
NORMAL = {"model": "state-independent", "alpha": 0.025, "Rmin": 1e4, "Rmax": 1e6}
CALIBRATION, ROUNDS = "Usual calibration", "Three rounds"


def stuck(share: float) -> dict[str, object]:
    """Half of them on, and half off."""
    return NORMAL | {"stuck_on": share / 2, "stuck_off": share / 2}


def rram(path: str, delay: str) -> dict[str, object]:
    keys = {
        "header": False,
        "columns": {"cell": 1, "programmed": 4, "target": 6, "time": 7},
        "levels": {"first": 0.625e-6, "step": 1.25e-6},
        "highest_target": 40e-6,
    }
    device = {"model": "measured", "measurements": str(Path(path).resolve()), "table": keys}
    return device | {"errors": "resampled", "read_delay": delay}


def prepared(device: Mapping[str, object], out: str) -> tuple[Trial, dict[str, Procedure]]:
    settings = {
        "name": "devices",
        "network": {"model": "resnet14"},
        "data": {"source": "cifar10", "count": 1000},
        "device": {**device, "scaling": "column"},
        "simulator": "builtin",
        "verify": {"samples": CHIPS},
    }
    folder = RunFolder.open(make_plan(settings, out=Path(out) / "plan", rounds=3).folder)
    results = folder.results()
    subject = reopen_without_study(folder, results, {}, Supplied())
    chip_model = ChipModel(subject, subject.experiment.verify)
    context = RunContext(folder, results, "accuracy", chip_model)
    plan, listed = (
        PROCEDURES[PLAN].family(context),
        PROCEDURES["curvature+calibration"].family(context),
    )
    nothing = PreciseList(plan.order[:0])
    return Trial(chip_model, 0, shown=True), {
        "Nothing": nothing,
        "One gain per layer": LayerGain(chip_model.calibration),
        f"List of {LISTED:,}": PreciseList(PROCEDURES["curvature"].family(context).order[:LISTED]),
        CALIBRATION: Calibrated(nothing, chip_model.calibration),
        f"List of {LISTED:,}, then calibration": listed.procedure(
            chip_model, listed.order[:LISTED]
        ),
        ROUNDS: plan.procedure(chip_model, plan.order[:0]),
    }


def _shown(outcome: Outcome | None, less: Outcome | None = None) -> str:
    if outcome is None or outcome.refusal:
        return f"refused: {outcome.refusal}" if outcome else ""
    values = 100 * (outcome.main - (less.main if less else 0))
    half = statistics.mean_interval(values)[1] - values.mean()
    return f"{values.mean():{'+' * bool(less)}.1f} ± {half:.1f}"


def _table(headings: Sequence[str], outcomes: Mapping[str, Sequence[Outcome | None]]) -> str:
    rows = [[name, *map(_shown, row)] for name, row in outcomes.items()]
    gains = map(_shown, outcomes[ROUNDS], outcomes[CALIBRATION])
    for name, row in outcomes.items():
        for outcome in row:
            if outcome and outcome.warnings:
                print(f"{name}: {len(outcome.warnings)} chips warn. {outcome.warnings[0][0]}")
    return table(["Accuracy, %", *headings], [*rows, ["Rounds less calibration, paired", *gains]])


def at_once(device: Mapping[str, object], out: str) -> str:
    trial, procedures = prepared(device, out)
    del procedures["One gain per layer"]
    examples = [trial.chip_model.subject.examples]
    outcomes = trial.measure(list(procedures.values()), Stream.VERIFY, examples)
    named = {name: [outcome] for name, outcome in zip(procedures, outcomes, strict=True)}
    return _table(["1% stuck"], named)


def against_time(device: Mapping[str, object], ages: Mapping[str, float], out: str) -> str:
    trial, procedures = prepared(device, out)
    candidates = [
        Candidate(
            procedure, renewal_of(trial.chip_model, procedure) if procedure.adc_ranges else None
        )
        for procedure in procedures.values()
    ]
    examples = [trial.chip_model.subject.examples]
    followed = trial.follow(candidates, Stream.VERIFY, examples, list(ages.values()))
    outcomes = {
        name: [
            outcome for aged in by_age for outcome in (aged.as_programmed, aged.calibrated_again)
        ]
        for name, by_age in zip(procedures, followed, strict=True)
    }
    return _table([f"{age}{how}" for age in ages for how in ("", ", calibrated again")], outcomes)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        match sys.argv[1:]:
            case ["pcm"]:
                text = against_time({"model": "PCM"}, {"A day": 1, "A year": 365}, scratch)
            case ["stuck"]:
                text = at_once(stuck(0.01), scratch)
            case ["rram", path]:
                text = against_time(rram(path, "1s"), {"1 s": 0, "28 h": 1e5 / 86400}, scratch)
            case _:
                raise SystemExit(__doc__)
    publish(PAGE, sys.argv[1], text)
