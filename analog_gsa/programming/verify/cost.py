"""What a procedure costs: in operations, in time, and as a share of verifying every cell."""

from dataclasses import dataclass

from ...experiment.schema import VerifySection
from ...results.verification import Cost
from ..chip.simulated import OperationCounts

# NeuRRAM is reported to take 56 µs for a cell's 8.5 writes and reads, and 3.9 µs for a product.
_WRITE_SECONDS, _PRODUCT_SECONDS = 3.3e-6, 3.9e-6


@dataclass(frozen=True)
class Prices:
    """Seconds for one write or read of a single device, and for one product of a layer."""

    write: float
    read: float
    product: float
    verifies: bool = False
    """Whether precise writes are write-verify's, which can fail."""

    @classmethod
    def of(cls, keys: VerifySection) -> "Prices":
        write = keys.write_time or _WRITE_SECONDS
        read = keys.read_cost * write if keys.read_time is None else keys.read_time
        product = _PRODUCT_SECONDS if keys.product_time is None else keys.product_time
        return cls(write, read, product, keys.tolerance is not None)

    def seconds(self, spent: OperationCounts) -> float:
        return self.write * spent.writes + self.read * spent.reads + self.product * spent.products

    def cost(self, spent: OperationCounts, verifying_all: OperationCounts, devices: int) -> Cost:
        """`devices` is how many the chip has. Every procedure writes each of them once."""
        ours, whole = self.seconds(spent), self.seconds(verifying_all)
        return Cost(
            writes=spent.writes,
            reads=spent.reads,
            write_share=spent.writes / verifying_all.writes if verifying_all.writes else None,
            share=ours / whole if whole else None,
            products=spent.products,
            seconds=ours,
            whole_seconds=ours + devices * self.write,
            failures=spent.failures if self.verifies else None,
        )
