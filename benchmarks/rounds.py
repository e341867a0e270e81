"""python -m benchmarks.rounds [PART...]: what rounds buy, for docs/rounds.md.

The parts are `devices`, `variants` and `satellite`. The Keras ResNet-14 is included where
ANALOG_GSA_DATA holds CrossSim's resnet14v1_cifar10.h5 and x_train_mean.npy.
"""

import sys
from collections.abc import Iterator

import numpy as np

from analog_gsa.data.downloads import data_folder
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.verify.trial import Outcome

from .chips import Chips, accuracy, subject_of
from .publish import publish, table

ROUNDS = Request(rounds=3, probes=16)
_BY_COLUMN = {"device.scaling": "column"}
DEVICES: dict[str, dict[str, object]] = {
    "alpha 0.025, the paper's mapping": {},
    "alpha 0.06, column scaling": {"device.alpha": 0.06, **_BY_COLUMN},
    "alpha 0.1, column scaling": {"device.alpha": 0.1, **_BY_COLUMN},
    "alpha 0.1, fitted scaling of columns and rows": {
        "device.alpha": 0.1,
        "device.scaling": "fitted",
        "device.row_scaling": True,
    },
}
READOUTS: dict[str, dict[str, object]] = {
    "Unsigned inputs": {"unsigned_inputs": True},
    "A 5-bit ADC": {"adc_bits": 5},
    "Read noise of 1 σ, with its 16 repeats": {"read_noise": 1},
    "Read noise of 1 σ, without repeats": {"read_noise": 1, "repeats": 1},
    "Relaxation of 1 σ, which no product sees": {"relaxation": 0.025},
    "A digital offset, and no gain": {"corrections": "offset"},
}


def _keras_resnet() -> dict[str, dict[str, object]]:
    folder = data_folder(None)
    if folder is None or not (folder / "resnet14v1_cifar10.h5").is_file():
        return {}
    steps = [{"subtract": str(folder / "x_train_mean.npy")}, {"divide": 255}]
    keys = {"network.model": str(folder / "resnet14v1_cifar10.h5"), "data.preprocess": steps}
    return {"The Keras ResNet-14, alpha 0.025": dict(keys)}


def devices() -> str:
    def rows() -> Iterator[list[str]]:
        for label, overrides in (DEVICES | _keras_resnet()).items():
            subject = subject_of("cifar10-gradient", overrides)
            chips = Chips.of(subject)
            outcomes = chips.untreated(), chips.calibrated(), chips.planned(chips.plan(ROUNDS))
            yield [label, f"{subject.nominal[0]:.1%}", *map(accuracy, outcomes)]

    headings = ["Device", "Without errors", "Nothing", "Usual calibration", "Three rounds"]
    return table(headings, rows())


def variants() -> str:
    subject = subject_of("cifar10-gradient", {})
    usual = Chips.of(subject)
    plan = usual.plan(ROUNDS)

    def row(label: str, outcome: Outcome, calibration: Outcome | None = None) -> list[str]:
        beside = accuracy(calibration) if calibration else ""
        return [label, f"{outcome.spent.products:,.0f}", accuracy(outcome), beside]

    def rows() -> Iterator[list[str]]:
        yield row("One round", usual.planned(usual.plan(Request(rounds=1))))
        yield row("Three rounds, 4 probes", usual.planned(usual.plan(Request(rounds=3, probes=4))))
        yield row("Three rounds, and 1,000 precise cells", usual.planned(plan, 1000))
        for label, keys in READOUTS.items():
            chips = Chips.of(subject, **keys)
            is_alike = keys.keys() & {"unsigned_inputs", "repeats"}  # for the usual calibration
            yield row(label, chips.planned(plan), None if is_alike else chips.calibrated())
        bare = Chips.of(subject, corrections="none")
        yield row("No digital correction", bare.planned(bare.plan(ROUNDS)))

    return table(["Plan or chip", "Products", "Rounds", "Usual calibration"], rows())


def satellite() -> str:
    subject = subject_of("satellite", {})
    chips = Chips.of(subject, samples=200)
    outcomes = {
        "Nothing": chips.untreated(),
        "Usual calibration": chips.calibrated(),
        "Three rounds": chips.planned(chips.plan(ROUNDS)),
        "A plan of 53 cells that reads single devices": chips.planned(chips.plan(Request(53))),
    }
    unquantized = np.concatenate([layer.weights.ravel() for layer in subject.layers])
    outputs = subject.network.outputs(unquantized[None], subject.examples)
    exact = subject.scores(outputs, subject.examples)[0, 0]
    rows = [
        [
            label,
            f"{outcome.spent.reads:,.0f}",
            f"{outcome.spent.products:,.0f}",
            f"{outcome.main.mean() - exact:+.5f}",
            f"{outcome.main.std(ddof=1):.5f}",
        ]
        for label, outcome in outcomes.items()
    ]
    headings = ["Procedure", "Reads", "Products", "Mean, less the exact one", "Standard deviation"]
    return table(headings, rows)


PARTS = {part.__name__: part for part in (devices, variants, satellite)}

if __name__ == "__main__":
    for name in sys.argv[1:] or PARTS:
        publish("rounds.md", f"rounds-{name}", PARTS[name]())
