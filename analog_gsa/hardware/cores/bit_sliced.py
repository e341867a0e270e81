"""The bit-sliced core: a weight is a whole number, and each of its digits has its own devices."""

import math
import re
from dataclasses import dataclass

import numpy as np

from .levels import nearest_levels


@dataclass(frozen=True)
class BitSliced:
    """Slice 0 holds the least significant digit."""

    style: str
    """With "balanced", a pair per slice holds the sign too. With "offset", the slices hold the
    weight plus half its range, on one device each."""
    weight_bits: int
    """The sign included."""
    slices: int

    @property
    def name(self) -> str:
        return f"bit-sliced ({self.weight_bits} bits in {self.slices} {self.style} slices)"

    @classmethod
    def named(cls, name: str) -> "BitSliced | None":
        found = re.fullmatch(r"bit-sliced \((\d+) bits in (\d+) (balanced|offset) slices\)", name)
        return cls(found[3], int(found[1]), int(found[2])) if found else None

    @property
    def device_names(self) -> tuple[str, ...]:
        stems = ("g_plus", "g_minus") if self.style == "balanced" else ("g",)
        return tuple(f"{stem}_{k}" for k in range(self.slices) for stem in stems)

    @property
    def held_bits(self) -> int:
        """The number of bits that the digits must hold. A balanced pair holds the sign itself."""
        return self.weight_bits - (self.style == "balanced")

    @property
    def slice_bits(self) -> int:
        """As CrossSim shares them out."""
        is_even = self.weight_bits % self.slices == 0
        return math.ceil((self.weight_bits if is_even else self.held_bits) / self.slices)

    @property
    def _largest(self) -> int:
        """The whole number that stands for a share of 1."""
        return 2 ** (self.weight_bits - 1) - 1

    @property
    def _zero(self) -> int:
        """The whole number that stands for 0."""
        return 0 if self.style == "balanced" else self._largest + 1

    def targets(
        self, shares: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        whole = np.rint(shares * self._largest + self._zero).astype(np.int64)
        sides = [whole.clip(0), (-whole).clip(0)] if self.style == "balanced" else [whole]
        base = 2**self.slice_bits
        digits = [side // base**k % base for k in range(self.slices) for side in sides]
        held = np.array(digits, shares.dtype) / (base - 1)
        return nearest_levels(floor + (1 - floor) * held, floor, cell_bits)

    def effective(
        self, conductances: np.ndarray, floor: np.ndarray | float, cell_bits: np.ndarray | int
    ) -> np.ndarray:
        if self.style == "balanced":
            held = conductances[0::2] - conductances[1::2]
        else:
            held = conductances - floor
        base = 2**self.slice_bits
        total = -(1 - floor) * (self._zero / self._largest)
        for k, digit in enumerate(held):
            total = total + digit * (base**k * (base - 1) / self._largest)
        return np.asarray(total, conductances.dtype)
