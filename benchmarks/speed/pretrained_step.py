"""python -P pretrained_step.py STEP FOLDER: one step of `benchmarks.speed.pretrained`.

The work is done through the public interface, and no other benchmark is imported, so that an
earlier release on PYTHONPATH can run this file too. It leaves what it found in FOLDER/STEP.json.
"""

import json
import re
import sys
from pathlib import Path
from unittest import mock

import analog_gsa
from analog_gsa.programming import memory

CHIPS, ROUNDS = 5, 3


def evaluate(folder: Path) -> str:
    found = analog_gsa.evaluate_experiment(folder / "experiment.yaml", chips=CHIPS)
    (row,) = found["results"]
    metric = row["output"]
    return (
        f"{metric}: digital {found['digital'][metric]:.5g}, nominal "
        f"{found['nominal'][metric]:.5g}, chips {row['mean']:.5g} ± {row['std']:.2g}"
    )


def plan(folder: Path) -> str:
    made = analog_gsa.make_plan(folder / "experiment.yaml", rounds=ROUNDS, out=folder / "plan")
    summary = made.summary
    return f"predicted rise in loss {summary['loss_with']:.3g}, from {summary['loss_without']:.3g}"


def verify(folder: Path) -> str:
    rows = analog_gsa.load_run(folder / "plan").verify(samples=CHIPS, ranking="plan", quick=True)
    means = (f"`{row['ranking']}` {row['mean']:.5g} ± {row['std']:.2g}" for row in rows)
    return f"{rows[0]['output']}: {', '.join(means)}"


def main(step: str, folder: Path) -> None:
    work = {"evaluate": evaluate, "plan": plan, "verify": verify}[step]
    # The memory guard runs as always. It is only watched, for the size that it predicts.
    with mock.patch.object(memory, "_memory", wraps=vars(memory)["_memory"]) as guard:
        figures = work(folder)
    predicted_bytes, subject_of_refusal, _ = guard.require.call_args.args
    found = {
        "checkout": str(Path(analog_gsa.__file__).resolve().parents[1]),
        "weights": int(re.sub(r"\D", "", subject_of_refusal)),
        "predicted_gb": predicted_bytes / 1e9,
        "figures": figures,
    }
    (folder / f"{step}.json").write_text(json.dumps(found), encoding="utf-8")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]))
