"""What a procedure drives a chip through.

Procedures number cells as weights, and reckon in shares of Gmax. A chip takes rows, columns and
siemens. The session translates, and refuses an answer that has not the form asked for.
"""

from collections.abc import Sequence

import numpy as np

from ...crossbar import within
from ...errors import InputError
from ...hardware.layout import ChipLayout
from ...hardware.mapped_layer import MappedLayer
from .chip import Chip


class ChipSession:
    """Each call of `read` and `multiply` asks for all that the next step needs, in every layer."""

    def __init__(self, chip: Chip, layout: ChipLayout) -> None:
        self.chip, self.layout = chip, layout
        self.warnings: list[str] = []
        """Sentences on what the chip answered, from the procedure."""

    def warn(self, *sentences: str) -> None:
        self.warnings += [sentence for sentence in sentences if sentence not in self.warnings]

    def warn_if_real(self, *sentences: str) -> None:
        """Doubts of whether it is drift or a faulty reader. On a simulated chip it is drift."""

    def require(self, *methods: str) -> None:
        """Refuse a chip that lacks one, before anything is written."""
        for method in methods:
            if not callable(getattr(self.chip, method, None)):
                hint = " A plan with rounds reads by products alone." * (method == "read")
                raise InputError(
                    f"The chip, a {type(self.chip).__name__}, has no method '{method}', which "
                    f"this plan needs. Add it, as analog_gsa.Chip describes.{hint}"
                )

    def write_layer(
        self, mapped: MappedLayer, which: np.ndarray, conductances: np.ndarray, precise: bool
    ) -> None:
        """Program the weights that `which` numbers within one layer to `conductances`."""
        if len(which):
            siemens = np.multiply(conductances, mapped.g_max, dtype=float)
            self.chip.write(mapped.layer.number, *mapped.layer.cells(which), siemens, precise)

    def write(self, cells: np.ndarray, conductances: np.ndarray, precise: bool) -> None:
        """Program `cells` (n,), in any layers, to `conductances` (devices, n)."""
        for mapped in self.layout.mapped:
            here, which = within(mapped.span, cells)
            self.write_layer(mapped, which, conductances[:, here], precise)

    def write_all_but(self, cells: np.ndarray) -> None:
        """Give every other cell one ordinary write, to the network's own target."""
        targets = self.layout.targets
        is_other = np.ones(len(targets), bool)
        is_other[cells] = False
        for mapped in self.layout.mapped:
            which = np.flatnonzero(is_other[mapped.span])
            conductances = targets.conductances[:, mapped.span].take(which, axis=1)
            self.write_layer(mapped, which, conductances, precise=False)

    def read(self, cells: np.ndarray) -> np.ndarray:
        """The conductances (devices, n) of `cells`."""
        return self.as_shares(self.read_siemens(cells), cells)

    def read_siemens(self, cells: np.ndarray) -> np.ndarray:
        devices = self.layout.devices
        siemens = np.empty((devices, len(cells)))
        for mapped in self.layout.mapped:
            here, which = within(mapped.span, cells)
            if len(here):
                places = mapped.layer.cells(which)
                siemens[:, here] = self.answer("read", mapped, places, (devices, len(here)))
        return siemens

    def as_shares(self, siemens: np.ndarray, cells: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):  # an overflow value is named by the checks
            return (siemens / self.layout.cell_formats.g_max[cells]).astype(np.float32)

    def multiply(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Each layer's products (k, columns) with its `inputs` (k, rows), of which k may be 0."""
        layers = zip(self.layout.mapped, self.multiply_siemens(inputs), strict=True)
        return [siemens / mapped.g_max for mapped, siemens in layers]

    def multiply_siemens(self, inputs: Sequence[np.ndarray]) -> list[np.ndarray]:
        products = []
        for mapped, probes in zip(self.layout.mapped, inputs, strict=True):
            shape = len(probes), mapped.layer.shape[1]
            products.append(
                self.answer("multiply", mapped, [probes.copy()], shape)
                if len(probes)
                else np.zeros(shape)
            )
        return products

    def answer(
        self, method: str, mapped: MappedLayer, asked: Sequence[np.ndarray], shape: tuple[int, int]
    ) -> np.ndarray:
        """Call the chip's `method` for one layer. Its answer is copied, as it may be a buffer."""
        answer = getattr(self.chip, method)(mapped.layer.number, *asked)
        axes = "(devices, cells)" if method == "read" else "(inputs, columns)"
        try:
            values = np.array(answer, float)
            found = "nothing" if answer is None else f"shape {values.shape}"
        except (TypeError, ValueError):
            values, found = np.empty(0), f"a {type(answer).__name__}"
        if values.shape != shape:
            raise InputError(
                f"The chip's '{method}' returned {found} for {mapped.title}. Return an array of "
                f"{axes}, which is {shape} here, and check that it is this layer's."
            )
        return values
