"""All that a plan of rounds holds of one layer, worked out a block of columns at a time."""

from dataclasses import dataclass, replace

import numpy as np

from ...crossbar import Crossbar
from ...hardware.layout import ChipSection
from ...hardware.mapped_layer import MappedLayer
from ...mapping.coverage import Coverage
from ...networks.curvature.fisher import SharedFisher
from ...results.lists import leading
from ...results.plan import START_STEP, LayerRounds, StoredPlan
from ..chip.device_errors import DeviceErrors
from ..chip.readout import Readout
from ..planning.design import Request
from .aiming import Aim
from .head_start import HeadStart
from .layer_design import LayerDesign, LayerSetup, design_layer
from .procedure import precise_share


@dataclass(frozen=True)
class Candidates:
    """Cells that would gain from precision, best first."""

    cells: np.ndarray
    gains: np.ndarray
    """What each would take off the loss, like `unseen_gains` on the held-back examples."""
    unseen_gains: np.ndarray

    @classmethod
    def none(cls) -> "Candidates":
        return cls(np.arange(0), np.zeros(0, np.float32), np.zeros(0, np.float32))

    def best(self, count: int) -> "Candidates":
        best = leading(self.gains, count) if count and len(self.cells) else np.arange(0)
        best = best[self.gains[best] > 0]
        return Candidates(self.cells[best], self.gains[best], self.unseen_gains[best])

    def merged(self, other: "Candidates", count: int) -> "Candidates":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Candidates(*map(np.concatenate, pairs)).best(count)


@dataclass(frozen=True)
class LayerPlan:
    """It is stored as soon as it is made, so that a plan that is killed goes on from there."""

    rounds: LayerRounds
    candidates: Candidates
    unseen_loss: float
    unseen_loss_without: float
    damping: float
    silent: np.ndarray
    """As in `Coverage`, like the next two."""
    constant: np.ndarray
    follows_relu: bool

    def coverage(self, layer: Crossbar) -> Coverage:
        return Coverage(layer, self.silent, self.constant, self.follows_relu)


class LayerPlanner:
    """Plans layer k of `blank`, from its blocks' Fisher matrices on two samples of examples."""

    def __init__(
        self,
        blank: StoredPlan,
        k: int,
        samples: tuple[list[SharedFisher], list[SharedFisher]],
        held_back_share: float,
    ) -> None:
        assert blank.inputs
        self._layout, self._inputs, self._k = blank.layout, blank.inputs[k], k
        self._fitting, self._held_back = samples
        self._held_back_share, self._settings = held_back_share, blank.summary.precision
        self._readout = Readout.of(self._settings, self._inputs)
        self._errors = DeviceErrors(blank.errors, blank.layout)
        self._aim = Aim(self._errors, k)
        self._sections = [each for each in blank.layout.sections if each.whole.index == k]
        self._removed = 1 - precise_share(self._settings, blank.errors.variance[k].mean())
        """The share of a cell's loss that precision removes."""

    def plan(self, request: Request, most_candidates: int) -> LayerPlan:
        design, layer = self._design(request), self._layout.layers[self._k]
        head_start = HeadStart(design.rounds.fishers, self._readout.corrections != "none")
        start, candidates = np.empty(layer.weights.shape, np.int16), Candidates.none()
        for section in self._sections:
            weights = np.ascontiguousarray(section.mapped.layer.weights)
            mapped = replace(section.mapped, layer=replace(section.mapped.layer, weights=weights))
            aim = self._aim.on(self._layout.defects_in(section), slice(0, weights.size))
            steps = np.rint(head_start.start(mapped, aim).clip(-1, 1) / START_STEP)
            start[..., mapped.columns] = steps.reshape(weights.shape)
            found = self._candidates(design, section, mapped, aim, most_candidates)
            candidates = candidates.merged(found, most_candidates)
        coverage, unseen = design.coverage, design.on_held_back
        return LayerPlan(
            replace(design.rounds, start=start if head_start.is_needed else None),
            candidates,
            unseen.total,
            unseen.without,
            design.damping,
            coverage.silent,
            coverage.constant,
            bool(coverage.follows_relu),
        )

    def _design(self, request: Request) -> LayerDesign:
        """A wide layer is designed on a sample of its columns, which stand for all."""
        mapped, samples = self._layout.mapped[self._k], (self._fitting, self._held_back)
        if len(self._sections) > 1:
            columns, weights = _columns_by_loss(samples, self._sections[0].mapped.layer.shape[1])
            mapped = mapped.of_columns(columns)
            fitting, held_back = (
                [SharedFisher(fisher.matrix, fisher.diagonal[:, columns] * weights)]
                for (fisher,) in samples
            )
        else:  # the diagonals are needed again as they are
            fitting, held_back = (
                [SharedFisher(fisher.matrix, fisher.diagonal.copy()) for fisher in sample]
                for sample in samples
            )
        targets = mapped.targets()
        setup = LayerSetup(
            mapped,
            self._aim,
            self._readout,
            self._inputs,
            self._settings.adc_range or self._inputs.adc_range,
            targets.effective,
            *self._errors.in_layer(self._k, targets.conductances),
        )
        design = design_layer(setup, fitting, held_back, self._held_back_share, request)
        for fisher in (*self._fitting, *self._held_back):
            fisher.matrix = np.zeros((0, 0), np.float32)  # which frees their memory
        return design

    def _candidates(
        self, design: LayerDesign, section: ChipSection, mapped: MappedLayer, aim: Aim, count: int
    ) -> Candidates:
        """The cells of one section whose own errors leave most loss."""
        _, variance = self._errors.in_layer(self._k, mapped.targets().conductances)
        gains, unseen_gains = np.empty((2, len(variance)), np.float32)
        for b, block in enumerate(mapped.layer.blocks):
            columns = slice(None) if len(self._sections) == 1 else mapped.columns
            fitting, held_back = (
                sample[b].diagonal[:, columns] for sample in (self._fitting, self._held_back)
            )
            blended = fitting + np.float32(self._held_back_share) * (held_back - fitting)
            counted = np.float32(self._removed / 2) * ~design.coverage.unseen[block.rows]
            left, unseen_left = (
                (losses.shares_left[b] * counted)[:, None] * block.of(variance)
                for losses in (design.on_all, design.on_held_back)
            )
            block.of(gains)[:], block.of(unseen_gains)[:] = blended * left, held_back * unseen_left
        cells = np.arange(len(gains))
        if aim.has_defects:  # no precision heals those
            gains[aim.is_defective(cells)] = 0
        best = Candidates(cells, gains, unseen_gains).best(count)
        return replace(best, cells=section.in_network(best.cells))


def _columns_by_loss(
    samples: tuple[list[SharedFisher], list[SharedFisher]], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `count` columns by systematic sampling, in proportion to their shares of the loss.

    Returns them with their importance weights, by which their sums estimate those of all columns.
    """
    shares = sum(fisher.column_shares for (fisher,) in samples) + 1e-12
    shares = np.asarray(shares / np.sum(shares))
    drawn = np.searchsorted(shares.cumsum()[:-1], (np.arange(count) + 0.5) / count)
    columns, times = np.unique(drawn, return_counts=True)
    return columns, (times / (count * shares[columns])).astype(np.float32)
