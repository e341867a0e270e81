"""One layer's part in a plan of rounds, as far as it is the same for every chip."""

from dataclasses import dataclass

import numpy as np

from ... import _memory
from ...crossbar import WeightBlock
from ...results.plan import LayerRounds
from ..chips.readout import Readout
from ..chips.wiring import Mapped
from .aiming import Aim
from .metric import BlockMetric
from .probes import converted_parts, usable_probes


@dataclass(frozen=True, eq=False)
class BlockSteps:
    block: WeightBlock
    metric: BlockMetric
    round_of_row: np.ndarray
    """(depth,)."""
    shift_matrices: list[np.ndarray]


class LayerSteps:
    """One layer's shift matrices, and its probes as this chip's converters take them."""

    def __init__(
        self, rounds: LayerRounds, mapped: Mapped, aim: Aim, readout: Readout, adc_range: float
    ) -> None:
        self.mapped, self.aim, self.readout = mapped, aim, readout
        self.adc_range = readout.product_range(adc_range)
        layer, self.blocks = mapped.layer, []
        for block, fisher in zip(layer.blocks, rounds.fishers, strict=True):
            metric = BlockMetric(fisher, has_offset=readout.corrections != "none")
            round_of_row = rounds.round_of_row[block.rows]
            shifts = metric.shift_matrices(round_of_row, len(rounds.directions))
            self.blocks.append(BlockSteps(block, metric, round_of_row, shifts))
        *earlier, last = rounds.directions
        last = last[
            : {"gain": len(last), "offset": rounds.offset_probes, "none": 0}[readout.corrections]
        ]
        self._start = rounds.start
        aimed = aim.for_mean(mapped.wanted() if rounds.start is None else rounds.start)
        cells = layer.spread_out(aimed.mean), layer.spread_out(aimed.variance)
        parts = converted_parts(mapped, aim, aimed, readout)
        self.probes = [
            usable_probes(directions, mapped, *cells, readout, self.adc_range, parts)
            for directions in (*earlier, last)
        ]
        """Per round, the inputs (probes, rows) that are multiplied after it."""
        products = max(map(readout.count, self.probes))
        _memory.require(
            16 * products * sum(layer.shape),  # inputs and results, and a copy of each
            f"A round's {products:,} products of {mapped.title}",
            "Lower verify.repeats, verify.read_noise or plan.probes",
        )

    def start_in(self, block: WeightBlock) -> np.ndarray:
        """The effective conductances (depth, width) that a chip without errors would be given."""
        return self.mapped.wanted_in(block) if self._start is None else block.of(self._start)
