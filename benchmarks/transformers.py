"""python -m benchmarks.transformers FOLDER [TEXTS]: the table of docs/transformers.md.

FOLDER is a saved all-MiniLM-L6-v2, and TEXTS a file with at least 600 sentences, one per line.
Without TEXTS, the sentences are those of Python's own help topics (`pydoc_data`).
"""

import argparse
import re
import resource
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from pydoc_data.topics import topics

import numpy as np

from analog_gsa import run_experiment
from analog_gsa.data.texts import read_texts
from analog_gsa.experiment.schema import VerifySection
from analog_gsa.programming.chip.model import ChipModel
from analog_gsa.programming.planning.design import Request
from analog_gsa.programming.procedures.calibration import Calibrated
from analog_gsa.programming.procedures.lists import PreciseList
from analog_gsa.programming.verify.trial import Outcome
from analog_gsa.results.folder import RunFolder
from analog_gsa.results.lists import leading

from .chips import Chips, subject_of
from .publish import hardware, publish, table

CALIBRATION, SCORED, CHIPS, PRECISE_SHARE = 500, 100, 3, 0.001
ROUNDS = Request(rounds=3, probes=32)
DEVICE = {"model": "state-independent", "alpha": 0.025, "Rmin": 1e4, "Rmax": 1e6}
MAPPINGS: dict[str, dict[str, object]] = {
    "Column scaling": {"device.scaling": "column"},
    "Fitted columns": {"device.scaling": "fitted"},
    "Fitted columns and rows": {"device.scaling": "fitted", "device.row_scaling": True},
}
STUDY = {"method": "gradient", "samples": 40, "gradient.check_samples": 20, "tables": "parquet"}


def python_sentences() -> list[str]:
    manual = " ".join(" ".join(topics.values()).split())
    sentences = dict.fromkeys(re.split(r"(?<=[a-z]\.) (?=[A-Z])", manual))
    is_prose = re.compile(r'[A-Za-z0-9 ,.;:’“”\-"()*_]+').fullmatch
    return [text for text in sentences if 7 < len(text.split()) < 30 and is_prose(text)]


def experiment_in(folder: Path, model: Path, sentences: list[str]) -> dict[str, object]:
    """No study and no plan sees the sentences that are scored."""
    shuffled = np.random.default_rng(0).permutation(list(dict.fromkeys(sentences)))
    if len(shuffled) < CALIBRATION + SCORED:
        raise SystemExit(f"Give at least {CALIBRATION + SCORED} different sentences.")
    (folder / "plan.txt").write_text("\n".join(shuffled[:CALIBRATION]), "utf-8")
    (folder / "scored.txt").write_text("\n".join(shuffled[CALIBRATION:][:SCORED]), "utf-8")
    return {
        "network": {"model": model.resolve()},
        "data": {"source": folder / "scored.txt"},
        "plan": {"source": folder / "plan.txt"},
        "metrics": "cosine",
        "simulator": "builtin",
        "device": DEVICE,
    }


def sobol_list(experiment: Mapping[str, object], folder: Path) -> PreciseList:
    """From one short gradient study with column scaling, on 32 of the plan's sentences."""
    data = {"data.source": folder / "plan.txt", "data.count": 32}
    overrides = STUDY | data | MAPPINGS["Column scaling"]
    run = run_experiment(experiment, out=folder / "study", overrides=overrides, progress=False)
    indices = RunFolder(run.folder).results().outputs[0].columns.first_order  # in crossbar order
    return PreciseList(leading(indices, round(PRECISE_SHARE * len(indices))))


def cosine(outcome: Outcome) -> str:
    """With the standard deviation between chips."""
    return f"{outcome.main.mean():.3f} ± {outcome.main.std(ddof=1):.3f}"


def column_of(experiment: Mapping[str, object], mapping: str) -> tuple[Chips, dict[str, str]]:
    start = time.perf_counter()
    subject = subject_of(experiment, MAPPINGS[mapping])
    chips = Chips(ChipModel(subject, VerifySection.model_construct(samples=CHIPS)))
    plan = chips.plan(ROUNDS)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(f"{mapping}: planned in {time.perf_counter() - start:.0f} s; peak so far {peak:.1f} GB")

    def rows() -> Iterator[tuple[str, str]]:
        yield "No programming errors", f"{subject.nominal[0]:.3f}"
        yield "Nothing", cosine(chips.untreated())
        yield "Usual calibration", cosine(chips.calibrated())
        yield "Three rounds", cosine(chips.planned(plan))
        cells = round(PRECISE_SHARE * subject.layout.size)
        yield "Three rounds, and 0.1% of the cells precise", cosine(chips.planned(plan, cells))

    found = {}
    for label, value in rows():
        print(f"  {label}: {value}", flush=True)
        found[label] = value
    return chips, found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("texts", nargs="?")
    given = parser.parse_args()
    sentences = read_texts(given.texts).x.tolist() if given.texts else python_sentences()
    print(f"On {hardware()}, with {len(sentences):,} sentences of {given.texts or 'pydoc_data'}.")
    with tempfile.TemporaryDirectory() as name:
        experiment = experiment_in(Path(name), given.folder, sentences)
        first, *others = MAPPINGS
        chips, by_column = column_of(experiment, first)
        columns = [by_column, *(column_of(experiment, mapping)[1] for mapping in others)]
        listed = sobol_list(experiment, Path(name))
    by_column["The Sobol' list, 0.1% of the cells"] = cosine(chips.measure(listed))
    calibrated = Calibrated(listed, chips.chip_model.calibration)
    by_column["The list, and the usual calibration"] = cosine(chips.measure(calibrated))
    rows = [[label, *(column.get(label, "") for column in columns)] for label in by_column]
    publish("transformers.md", "minilm", table(["Procedure", *MAPPINGS], rows))


if __name__ == "__main__":
    main()
