"""Devices that are stuck at Gmax or Gmin: at random, or where a user's map says."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import compress

import numpy as np

from ..crossbar import Crossbar, spans
from ..errors import InputError, suggest
from .mapped_layer import MappedLayer
from .targets import Targets


@dataclass(frozen=True, eq=False)
class Stuck:
    """The stuck devices of one chip. Each array has an entry for each of them."""

    shape: tuple[int, ...]
    """The chip's (devices, weights)."""
    device: np.ndarray
    weight: np.ndarray
    conductance: np.ndarray
    """Shares of Gmax."""

    def __len__(self) -> int:
        return len(self.weight)

    @classmethod
    def joined(cls, shape: tuple[int, ...], parts: Sequence["Stuck"]) -> "Stuck":
        """Combine the stuck devices of several parts. If one is in several, the last holds."""
        device = np.concatenate([np.arange(0), *(part.device for part in parts)])[::-1]
        weight = np.concatenate([np.arange(0), *(part.weight for part in parts)])[::-1]
        held = np.concatenate([np.zeros(0), *(part.conductance for part in parts)])[::-1]
        _, kept = np.unique(weight * shape[0] + device, return_index=True)
        return cls(shape, device[kept], weight[kept], held[kept].astype(np.float32))

    def over(self, conductances: np.ndarray, cells: np.ndarray | None = None) -> np.ndarray:
        """`conductances` (devices, n) of `cells`, by default all, as this chip holds them."""
        if not len(self):
            return conductances
        if cells is not None:
            stuck_at = self._everywhere[:, cells]
            return np.where(np.isnan(stuck_at), conductances, stuck_at)
        held = conductances.copy()
        held[self.device, self.weight] = self.conductance
        return held

    @cached_property
    def _everywhere(self) -> np.ndarray:
        """NaN for a sound device."""
        return self.over(np.full(self.shape, np.nan, np.float32))


def stuck_at_random(
    rng: np.random.Generator, targets: Targets, span: slice, on: float, off: float
) -> Stuck:
    """Each device of one layer is stuck on with the chance `on`, and off with the chance `off`."""
    shape = targets.conductances.shape
    total = shape[0] * (span.stop - span.start)
    chosen = rng.choice(total, rng.binomial(total, on + off), replace=False, shuffle=False)
    weight, device = np.divmod(chosen, shape[0])
    is_on = rng.random(len(chosen)) * (on + off) < on
    return Stuck(shape, device, span.start + weight, np.where(is_on, 1, targets.floor[span.start]))


@dataclass(frozen=True, eq=False)
class DefectMap:
    """A user's table of stuck devices, as it was read. Each array has an entry per row."""

    layer: np.ndarray
    """Text: a layer's number or name. Like `layer_name`, it may be empty."""
    layer_name: np.ndarray
    row: np.ndarray
    column: np.ndarray
    device: np.ndarray | None
    """Text, such as "g_plus"."""
    is_on: np.ndarray
    place: Callable[[int], str]
    """Where a row stands in the file."""

    def on_chip(self, mapped: Sequence[MappedLayer], served: Sequence[bool]) -> Stuck:
        """`served` says which layers have this map in their settings."""
        crossbars, names = [each.layer for each in mapped], mapped[0].core.device_names
        numbers = self._layer_numbers(list(compress(crossbars, served)))
        weight, floor = np.empty(len(self.row), int), np.empty(len(self.row), np.float32)
        for each, span in zip(mapped, spans(crossbars), strict=True):
            lines = np.flatnonzero(numbers == each.layer.number)
            weight[lines] = span.start + self._weights_in(each.layer, lines)
            floor[lines] = each.mapping.floor
        device = self._devices(names)
        flat = weight * len(names) + device
        for k in np.flatnonzero(self.is_on & np.isin(flat, flat[~self.is_on]))[:1]:
            raise InputError(f"{self.place(k)}: this device is listed as on and as off. Keep one.")
        shape = len(names), sum(layer.size for layer in crossbars)
        return Stuck(shape, device, weight, np.where(self.is_on, 1, floor))

    def _layer_numbers(self, layers: Sequence[Crossbar]) -> np.ndarray:
        """The layer of each line.

        In an `nn.Sequential`, "2" is one layer's name and another's number. Such a text is read as
        all the others can be, and is refused if that leaves a doubt.
        """
        entries, first_lines, entry_of_line = np.unique(
            np.stack([self.layer, self.layer_name], axis=1), True, True, axis=0
        )
        by_number, by_name = [], []
        for word, name in entries:
            possible = [layer for layer in layers if not name or name in _names_of(layer)]
            by_number.append({layer.number for layer in possible if _has_number(layer, word)})
            by_name.append(
                {layer.number for layer in possible if (word or name) in _names_of(layer)}
            )
        readings = [way for way in (by_number, by_name) if all(way)] or [by_number, by_name]
        numbers = [set().union(*meanings) for meanings in zip(*readings, strict=True)]
        # A text that names nothing comes first, since it may be why the others are in doubt.
        for k in sorted(range(len(entries)), key=lambda k: (bool(numbers[k]), first_lines[k])):
            if len(numbers[k]) != 1:
                raise self._not_one_layer(first_lines[k], layers, numbers[k])
        return np.array([min(found) for found in numbers])[entry_of_line.ravel()]

    def _not_one_layer(self, line: int, layers: Sequence[Crossbar], found: set[int]) -> InputError:
        word, name = str(self.layer[line]), str(self.layer_name[line])
        given = f"'{word}' with the name '{name}'" if word and name else f"'{word or name}'"
        if not found:
            known = [text for layer in layers for text in (str(layer.number), *_names_of(layer))]
            return InputError(
                f"{self.place(line)}: {given} is not an analog layer that has this map of defects. "
                f"{suggest(name or word, list(dict.fromkeys(known)))}"
            )
        meant = [layer for layer in layers if layer.number in found]
        choices = " or ".join(f"layer {layer.number} ('{_names_of(layer)[-1]}')" for layer in meant)
        return InputError(
            f"{self.place(line)}: {given} may be {choices}. Give the number under 'layer' and the "
            "name under 'layer_name', as the exports do."
        )

    def _weights_in(self, crossbar: Crossbar, lines: np.ndarray) -> np.ndarray:
        (rows, columns), row, column = crossbar.shape, self.row[lines], self.column[lines]
        inside = (row < rows) & (column < columns)
        numbers = crossbar.weights_at(row * inside, column * inside)
        for k in lines[~inside | (numbers < 0)][:1]:
            raise InputError(
                f"{self.place(k)}: layer '{crossbar.name}' has no weight at row {self.row[k]}, "
                f"column {self.column[k]}. It has {rows} rows and {columns} columns, counted "
                "from 0 as in the exports. Mend or remove that line."
            )
        return numbers

    def _devices(self, names: Sequence[str]) -> np.ndarray:
        if self.device is None:
            if len(names) > 1:
                raise InputError(
                    f"{self.place(0)}: each cell has several devices. Add a column 'device' that "
                    f"says which is stuck: {', '.join(names)}."
                )
            return np.zeros(len(self.row), int)
        for k in np.flatnonzero(~np.isin(self.device, names))[:1]:
            raise InputError(
                f"{self.place(k)}: this core has no device '{self.device[k]}'. Write one of "
                f"{', '.join(names)}."
            )
        return np.argmax(self.device[:, None] == np.array(names), axis=1)


def _names_of(layer: Crossbar) -> list[str]:
    """Its own name, and those that the exports give to the arrays of a network's layer."""
    return [layer.name, *(array.name for array in getattr(layer, "parameters", ()))]


def _has_number(layer: Crossbar, word: str) -> bool:
    """A spreadsheet may write 2 as 2.0."""
    try:
        return float(word.replace(",", ".")) == layer.number
    except ValueError:
        return False
