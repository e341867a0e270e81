"""Measuring one output on fresh chips, for several ways of programming them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._progress import progress as progress_bar
from ..networks.data import Examples
from ..results.plan import StoredPlan
from ..subject.inference import Programmed as Running
from ..subject.streams import Stream
from .chip import Chip, Process, Programmed
from .retarget import Retargeter

Recipe = Callable[[Chip], Programmed]


def precise_list(cells: np.ndarray) -> Recipe:
    return lambda chip: chip.with_precise(cells)


def planned(plan: StoredPlan, length: int, read_noise: float) -> Recipe:
    retargeter = Retargeter(plan, length, read_noise)
    return lambda chip: chip.with_plan(retargeter)


@dataclass(frozen=True)
class Outcome:
    values: np.ndarray
    """The metric, (image sets, realizations)."""
    writes: float
    """The mean over realizations, like `reads`."""
    reads: float

    @property
    def main(self) -> np.ndarray:
        """The metric on the first set of images."""
        return self.values[0]


@dataclass(frozen=True)
class Trial:
    process: Process
    output: int
    shown: bool

    def measure(
        self, recipes: Sequence[Recipe], stream: Stream, image_sets: Sequence[Examples]
    ) -> list[Outcome]:
        """An outcome per recipe. Every recipe gets the same chips."""
        subject, total = self.process.subject, self.process.settings.samples
        values = np.empty((len(recipes), len(image_sets), total))
        writes, reads = np.zeros((2, len(recipes)))
        step, done = min(8, subject.batch_limit()), 0
        with progress_bar("Evaluations", 0, values.size, self.shown and len(recipes) > 2) as show:
            for start in range(0, total, step):
                stop = min(start + step, total)
                seeds = stream.seeds(subject.experiment.seed, range(start, stop))
                chips = [Chip(self.process, seed) for seed in seeds]
                for k, recipe in enumerate(recipes):
                    programmed = [recipe(chip) for chip in chips]
                    writes[k] += sum(one.writes for one in programmed) / total
                    reads[k] += sum(one.reads for one in programmed) / total
                    conductances = [one.conductances for one in programmed]
                    for j, images in enumerate(image_sets):
                        raws = subject.inference.programmed(
                            list(map(Running, seeds, conductances)), images
                        )
                        values[k, j, start:stop] = subject.scores(raws, images)[:, self.output]
                    done += len(seeds) * len(image_sets)
                    show(done)
        return list(map(Outcome, values, writes.tolist(), reads.tolist()))

    def direction(self, without: np.ndarray, precise: np.ndarray) -> int:
        """Which way the mean improves: the metric's own way, or else toward the precise network."""
        own = self.process.subject.metrics[self.output].better
        return own or int(np.sign(precise.mean() - without.mean()))
