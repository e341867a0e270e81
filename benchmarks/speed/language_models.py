"""A plan of three rounds, and one chip, for untrained networks in MiniLM's and GPT-2's shapes.

Time and memory depend on the shapes and the texts' lengths alone. Each step runs in a process of
its own, `python -m benchmarks.speed.language_models STEP SHAPE FOLDER`, which gives its peak.
"""

import shutil
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
import transformers

from analog_gsa import load_run, make_plan
from analog_gsa.api.settings import resolve
from analog_gsa.programming.chip.simulated import SectionRealization
from analog_gsa.programming.memory import plan_bytes, verify_bytes
from analog_gsa.programming.procedures.plans import ladder_of
from analog_gsa.programming.verify.trial import handle
from analog_gsa.results.folder import RunFolder
from analog_gsa.subject.subject import Subject

from ..chips import Chips
from .timing import Row, fresh_folder, module

_DEVICE = {"model": "state-independent", "alpha": 0.025, "scaling": "column"}
_TEXTS, _SCORED_TEXTS = 500, 16
_MOST_BYTES = 8e9


@dataclass(frozen=True)
class Shape:
    name: str
    build: Callable[[], torch.nn.Module]
    metric: str
    lengths: tuple[int, int]
    """Of its texts, in tokens: the least and the most."""

    def settings(self) -> dict[str, object]:
        return {"simulator": "builtin", "device": _DEVICE, "metrics": self.metric}

    def model(self) -> torch.nn.Module:
        torch.manual_seed(0)
        return self.build().eval()

    def texts(self, count: int) -> dict[str, np.ndarray]:
        rng, (least, most) = np.random.default_rng(count), self.lengths
        mask = np.arange(most) < rng.integers(least, most + 1, (count, 1))
        tokens = rng.integers(1, 30_000, mask.shape) * mask
        return {"input_ids": tokens, "attention_mask": mask.astype(int)}

    def subject(self) -> Subject:
        model, texts = self.model(), self.texts(_SCORED_TEXTS)
        experiment, _, supplied = resolve(self.settings(), {}, None, model=model, data=texts)
        return Subject(experiment, supplied)


def _minilm() -> torch.nn.Module:
    sizes = {"hidden_size": 384, "intermediate_size": 1536, "num_hidden_layers": 6}
    configuration = transformers.BertConfig.from_dict(sizes)
    return transformers.BertModel(configuration, add_pooling_layer=False)


def _gpt2() -> torch.nn.Module:
    return transformers.GPT2LMHeadModel(transformers.GPT2Config())


SHAPES = {
    "minilm": Shape("MiniLM", _minilm, "cosine", (10, 40)),
    "gpt2": Shape("GPT-2 small", _gpt2, "perplexity", (10, 40)),
}


def plan(shape: Shape, folder: Path) -> None:
    model, texts, out = shape.model(), shape.texts(_TEXTS), folder / "plan"
    make_plan(shape.settings(), model=model, calibration=texts, rounds=3, out=out, progress=False)


def chip(shape: Shape, folder: Path) -> None:
    """Leaves its own seconds, the number of weights and the guards' counts in a file."""
    subject = shape.subject()
    stored = RunFolder(folder / "plan").plan()
    assert stored
    stored = stored.sharing(subject.layers, subject.targets)
    start, process, ladder = time.perf_counter(), Chips.of(subject).process, ladder_of(stored)
    handled = handle(
        SectionRealization(process, np.random.SeedSequence(0)),
        ladder.procedure(process, ladder.own),
    )
    programming = time.perf_counter() - start
    (score,) = subject.evaluate([handled.programmed], subject.examples)[0].scores
    if handled.warnings or not np.isfinite(score):
        raise SystemExit(f"The chip scored {score}. {' '.join(handled.warnings)}")
    counted = plan_bytes(subject, in_rounds=True), verify_bytes(subject, every_ranking=False)
    np.savetxt(folder / "chip.txt", [programming, len(subject.targets), *counted])


def verify(shape: Shape, folder: Path) -> None:
    run = load_run(folder / "plan", model=shape.model(), data=shape.texts(_SCORED_TEXTS))
    run.verify(ranking="plan", quick=True, samples=5, progress=False)


def rows() -> Iterator[Row]:
    for key, shape in SHAPES.items():
        folder = fresh_folder(key)
        (planning, plan_peak), (whole, chip_peak) = (
            module(__name__, step, key, folder) for step in ("plan", "chip")
        )
        programming, weights, counted, counted_to_verify = np.loadtxt(folder / "chip.txt")
        yield (
            f"{shape.name}, {weights / 1e6:.1f} million analog weights: a plan from {_TEXTS} texts",
            f"{planning:.0f} s, {plan_peak:.2f} GB",
            f"the guard counts {counted / 1e9:.2f} GB",
            f"{plan_peak * 1e9 / counted:.2f} of the count",
        )
        yield (
            f"{shape.name}: one chip, programmed in rounds and scored on {_SCORED_TEXTS} texts",
            f"{whole:.0f} s, of which programming {programming:.0f} s; {chip_peak:.2f} GB",
            "its plan",
            f"{whole / planning:.2f} of its time",
        )
        if counted_to_verify < _MOST_BYTES:
            seconds, peak = module(__name__, "verify", key, folder)
            yield (
                f"{shape.name}: `verify --ranking plan --quick --samples 5`",
                f"{seconds:.0f} s, {peak:.2f} GB",
                f"the guard counts {counted_to_verify / 1e9:.2f} GB",
                f"{peak * 1e9 / counted_to_verify:.2f} of the count",
            )
        shutil.rmtree(folder)


if __name__ == "__main__":
    steps = {step.__name__: step for step in (plan, chip, verify)}
    steps[sys.argv[1]](SHAPES[sys.argv[2]], Path(sys.argv[3]))
