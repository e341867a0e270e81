"""One layer's part in a plan of rounds, as far as it is the same for every chip."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._support import _memory
from ...crossbar import WeightBlock
from ...hardware.mapped_layer import MappedLayer
from ...results.plan import LayerRounds
from ..chip.readout import Readout
from .aiming import Aim
from .metric import BlockMetric
from .probes import converted_parts, largest_products, usable_probes


@dataclass(frozen=True, eq=False)
class BlockSteps:
    block: WeightBlock
    metric: BlockMetric
    round_of_row: np.ndarray
    """(depth,)."""
    rounds: int
    _signals: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    @cached_property
    def shift_matrices(self) -> list[np.ndarray]:
        return self.metric.shift_matrices(self.round_of_row, self.rounds)

    def signal(self, wanted: np.ndarray, first_column: int) -> np.ndarray:
        """`w' F w` for each column w of `wanted`. It is the same on every chip, so it is kept."""
        columns = first_column, wanted.shape[1]
        if columns not in self._signals:
            self._signals[columns] = (self.metric.centred_times(wanted) * wanted).sum(axis=0)
        return self._signals[columns]


class LayerSteps:
    """One layer's shift matrices, and its probes as this chip's converters take them."""

    def __init__(
        self, rounds: LayerRounds, mapped: MappedLayer, aim: Aim, readout: Readout
    ) -> None:
        self.rounds, self.mapped, self.aim, self.readout = rounds, mapped, aim, readout
        self.adc_range = readout.adc_range
        layer, self.blocks = mapped.layer, []
        for block, fisher in zip(layer.blocks, rounds.fishers, strict=True):
            metric = BlockMetric(fisher, has_offset=readout.corrections != "none")
            round_of_row = rounds.round_of_row[block.rows]
            self.blocks.append(BlockSteps(block, metric, round_of_row, len(rounds.directions)))
        *earlier, last = rounds.directions
        last = last[
            : {"gain": len(last), "offset": rounds.offset_probes, "none": 0}[readout.corrections]
        ]
        by_round = [*earlier, last]
        largest = [self._largest_products(by_round, block) for block in mapped.column_blocks()]
        self.probes = [
            usable_probes(directions, np.max(of_blocks, axis=0), readout, self.adc_range)
            for directions, *of_blocks in zip(by_round, *largest, strict=True)
        ]
        """Per round, the inputs (probes, rows) that are multiplied after it."""
        products = max(map(readout.count, self.probes))
        _memory.require(
            16 * products * sum(layer.shape),  # inputs and results, and a copy of each
            f"A round's {products:,} products of {mapped.title}",
            "Lower verify.repeats, verify.read_noise or plan.probes",
        )

    def _largest_products(self, by_round: list[np.ndarray], block: MappedLayer) -> list[np.ndarray]:
        aimed = self.aim.for_mean(self.rounds.start_in(block))
        cells = block.layer.spread_out(aimed.mean), block.layer.spread_out(aimed.variance)
        parts = converted_parts(block, self.aim, aimed, self.readout)
        return [
            largest_products(directions, block, *cells, self.readout, self.adc_range, parts)
            for directions in by_round
        ]
