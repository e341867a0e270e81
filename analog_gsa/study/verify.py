"""Measuring what a list buys: its weights get a smaller error, on fresh realizations."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .._store import FORMAT_VERSION, load_tree, save_tree, to_json, write_text
from ..errors import InputError
from ..networks.data import Images
from ..networks.gradients import fisher_diagonal
from ..report.files import write_all
from ..report.ranking import best_first
from ..report.results import CURVATURE, RANKINGS, VERIFICATION, Run
from ..sobol.screen import benjamini_hochberg
from . import trials
from .checkpoint import Checkpoint
from .experiment import Source, validate
from .folder import claimed, load_run, run_folder
from .progress import progress as progress_bar
from .progress import say
from .run import prepare
from .schema import Experiment
from .setup import load_images
from .streams import Stream
from .study import Study

BUDGETS = (0.001, 0.003, 0.01, 0.03, 0.1)
"""Shares of all weights."""

_VARIANCE_DRAWS = 400


@dataclass(frozen=True)
class Target:
    statistic: str
    value: float

    @classmethod
    def parse(cls, text: str) -> "Target":
        statistic, _, number = text.rpartition("=")
        try:
            target = cls(statistic.strip() or "mean", float(number))
            if target.statistic in ("mean", "std") and np.isfinite(target.value):
                return target
        except ValueError:
            pass
        raise InputError(f"--target {text}: write a mean, such as 0.8, or std=0.02.")


class _Bench:
    """One output of a run, measured with chosen weights made precise."""

    def __init__(self, study: Study, run: Run, output: str, shown: bool) -> None:
        self.study, self.run, self.output, self.shown = study, run, output, shown
        self.column = list(run.summary["outputs"]).index(output)
        self.settings = study.experiment.verify
        # Summed over a long list, the indices that are mere noise would swamp the real ones.
        columns = run._arrays[output]["columns"]
        self.real = columns["first_order"].clip(0) * benjamini_hochberg(columns["p_value"], 0.05)
        unseen = load_images(study.experiment, study.network, study.data_dir, held_out=True)
        self.images = [study.images, *([unseen] if unseen else [])]

    def measure(self, lists: list[np.ndarray], stream: Stream, sets: list[Images]) -> np.ndarray:
        """The metric (lists, image sets, realizations); every list sees the same realizations."""
        study, total = self.study, self.settings.samples
        values = np.empty((len(lists), len(sets), total))
        step = min(8, study.batch_limit)
        shown = self.shown and len(lists) > 2
        with progress_bar("Evaluations", 0, values.size, shown) as show:
            for start in range(0, total, step):
                seeds = stream.seeds(study.experiment.seed, range(start, min(start + step, total)))
                x = study.sampler.draw(seeds)
                for k, chosen in enumerate(lists):
                    share = np.ones(x.shape[1], np.float32)
                    share[chosen] = 1 / self.settings.factor
                    for j, images in enumerate(sets):
                        found = study.measure(seeds, x, images, share)
                        values[k, j, start : start + step] = found[:, self.column]
                    show((start * len(lists) + (k + 1) * len(x)) * len(sets))
        return values

    def row(self, ranking: str, chosen: np.ndarray, values: np.ndarray, none: np.ndarray) -> dict:
        factor, size = self.settings.factor, len(chosen)
        explained = 1.0 if size == self.run._size else min(self.real[chosen].sum(), 1.0)
        return {
            "format_version": FORMAT_VERSION,
            "output": self.output,
            "ranking": ranking,
            "weights": size,
            **trials.describe(values[0]),
            **trials.variance_fall(values[0], none[0]),
            "predicted_variance_fall": explained * (1 - factor**-2),
            "held_out": trials.describe(values[1]) if len(values) > 1 else None,
            "screened_list": False,
            "factor": factor,
            "samples": self.settings.samples,
            "run_samples": self.run.summary["samples"],
        }

    def direction(self, none: np.ndarray, every: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        return self.study.metrics[self.column].better or int(np.sign(every.mean() - none.mean()))

    def store_curvature(self) -> None:
        """The Fisher diagonal times each weight's mean squared error, as in SWIM."""
        study, path = self.study, self.run.folder / CURVATURE
        stored = load_tree(path) if path.is_file() else {}
        if str(self.column) in stored:
            return
        target, gain = study.targets.effective, study.targets.gain
        first, *seeds = Stream.OTHER.seeds(study.experiment.seed, range(1 + _VARIANCE_DRAWS))
        squares = np.zeros(len(target))
        for start in range(0, len(seeds), 8):
            squares += ((study.sampler.draw(seeds[start : start + 8]) - target) ** 2).sum(axis=0)
        metric, rng = study.metrics[self.column], np.random.default_rng(first)
        fisher = fisher_diagonal(study.network, target * gain, study.images.x, metric, rng)
        save_tree(path, stored | {str(self.column): fisher * squares / len(seeds) * gain**2})

    def curves(self, rankings: list[str]) -> list[dict[str, Any]]:
        size, listed = self.run._size, self.run._listed(self.output)
        budgets = sorted({max(1, round(share * size)) for share in BUDGETS} | {len(listed)} - {0})
        cases = {("none", 0): np.arange(0), ("all", size): np.arange(size)}
        for ranking in rankings:
            order = best_first(self.run._scores(ranking, self.output))
            cases |= {(ranking, budget): order[:budget] for budget in budgets}
        if len(listed):
            cases["sobol", len(listed)] = listed
        values = dict(
            zip(cases, self.measure([*cases.values()], Stream.VERIFY, self.images), strict=True)
        )
        none = values["none", 0]
        every = values["all", size][0]
        better = self.direction(none[0], every)
        if "mean" not in trials.wins(every, none[0], better):
            better = 0  # precision does not move the mean, so no ranking can win on it
        rows = []
        for (ranking, budget), chosen in cases.items():
            row = self.row(ranking, chosen, values[ranking, budget], none)
            row["screened_list"] = ranking in RANKINGS and budget == len(listed)
            if ranking in RANKINGS[1:]:
                rival = values["sobol", budget][0]
                row["beats_sobol"] = trials.wins(values[ranking, budget][0], rival, better)
            rows.append(row)
        return rows

    def search(self, ranking: str, target: Target) -> dict[str, Any]:
        """Bisect the list's length on one set of realizations, then measure it on another."""
        order = best_first(self.run._scores(ranking, self.output))

        def trial(size: int) -> np.ndarray:
            values = self.measure([order[:size]], Stream.SEARCH, self.images[:1])[0, 0]
            mean, std = values.mean(), values.std(ddof=1)
            say(f"{size:,} weights: mean {mean:.4g}, standard deviation {std:.3g}", self.shown)
            return values

        def reaches(values: np.ndarray) -> bool:
            if target.statistic == "std":
                return values.std(ddof=1) <= target.value
            return better * (values.mean() - target.value) >= 0

        none, every = trial(0), trial(len(order))
        better = self.direction(none, every)
        reached = reaches(none) or reaches(every)
        low, high = 0, 0 if reaches(none) else len(order)
        while reached and high - low > max(1, low // 50):  # finer than 2% would be noise
            middle = min(max(round((max(low, 1) * high) ** 0.5), low + 1), high - 1)
            low, high = (low, middle) if reaches(trial(middle)) else (middle, high)
        values, baseline = self.measure([order[:high], order[:0]], Stream.VERIFY, self.images)
        found = {"target": {**vars(target), "reached": reached}}
        return self.row(ranking, order[:high], values, baseline) | found


def _study_of(folder: Path, overrides: dict[str, Any], data_dir: Any) -> Study:
    checkpoint = Checkpoint.load(folder)
    source = Source(str(folder / "experiment.yaml"), {}, tuple(overrides))
    settings = checkpoint.experiment.settings() | {"simulator": checkpoint.facts["simulator"]}
    experiment = validate(settings, overrides, source, folder, Experiment)
    remembered = checkpoint.facts["data_dir"]
    if not data_dir and remembered and Path(remembered).is_dir():
        data_dir = remembered
    study = prepare(experiment, source, data_dir)
    checkpoint.require_same(study, folder)
    return study


def verify(
    run_path: str | os.PathLike,
    *,
    output: str | None = None,
    samples: int | None = None,
    factor: float | None = None,
    target: str | None = None,
    ranking: str = "sobol",
    data_dir: str | os.PathLike | None = None,
    progress: bool = True,
) -> tuple[Run, list[dict[str, Any]]]:
    """Measure all rankings at several budgets, or with `target` search along one ranking.

    Returns the run and the new rows of its verification.json.
    """
    folder, goal = run_folder(run_path, simulated=True), target and Target.parse(target)
    given = {"verify.samples": samples, "verify.factor": factor}
    with claimed(folder, resume=True):
        run = load_run(folder)
        name = run._output(output)
        run._scores("sobol" if ranking == "curvature" else ranking, name)  # checks the name
        study = _study_of(folder, {k: v for k, v in given.items() if v is not None}, data_dir)
        bench, rankings = _Bench(study, run, name, progress), list(RANKINGS)
        if not goal or ranking == "curvature":
            try:
                bench.store_curvature()
            except InputError as error:
                if goal:
                    raise
                say(f"Leaving out the curvature ranking. {error}", True)
                rankings.remove("curvature")
        rows = [bench.search(ranking, goal)] if goal else bench.curves(rankings)
        kept = [old for old in run.verification if _subject(old) != _subject(rows[0])]
        write_text(folder / VERIFICATION, to_json(kept + rows))
        write_all(run)
    return run, run.verification[len(kept) :]


def _subject(row: dict[str, Any]) -> tuple:
    """New rows replace the old ones on the same subject."""
    target = row.get("target")
    return row["output"], target and (row["ranking"], target["statistic"], target["value"])
