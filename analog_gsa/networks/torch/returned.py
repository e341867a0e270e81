"""What a model returns: the names and shapes of its tensors, and where the examples lie in them."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from ...errors import InputError
from ..outputs import Shapes
from .backend import Tensor, torch


def _parts(nest: object) -> Iterator[tuple[object, object]]:
    if isinstance(nest, list | tuple):
        fields = getattr(nest, "_fields", None) or getattr(nest, "__match_args__", ())
        yield from zip(fields if len(fields) == len(nest) else range(len(nest)), nest, strict=True)
    elif isinstance(nest, Mapping):
        yield from nest.items()
    elif dataclasses.is_dataclass(nest) and not isinstance(nest, type):
        yield from ((field.name, getattr(nest, field.name)) for field in dataclasses.fields(nest))


def by_name(returned: object) -> dict[str, Tensor]:
    """The tensors that a model returned, in order, each named by its key, field or position.

    Nested names are joined by dots. Anything else, such as a Hugging Face cache, is ignored.
    """
    if isinstance(returned, Tensor):
        return {"0": returned}
    found: dict[str, Tensor] = {}
    for key, part in _parts(returned):
        for inner, tensor in by_name(part).items():
            name = str(key) if isinstance(part, Tensor) else f"{key}.{inner}"
            while name in found:  # the keys 1 and "1" of one dict, for instance
                name += "'"
            found[name] = tensor
    return found


@dataclass(frozen=True)
class OutputLayout:
    """Where the examples lie in one output."""

    axis: int
    of_two: tuple[int, ...]
    """The output's shape for two examples."""

    def by_example(self, output: Tensor, count: int) -> Tensor:
        """Rearrange `output` into (count, *one example's shape)."""
        if count == 1 and output.ndim != len(self.of_two):  # `squeeze()` dropped the examples' axis
            return output[None]
        moved = output.movedim(self.axis, 0)
        # Tokens may have been flattened into the examples' axis.
        has_tokens = self.of_two[self.axis] > 2 or len(moved) != count
        return moved.unflatten(0, (count, -1)) if has_tokens else moved


def layouts_of(
    of_two: Mapping[str, Tensor], of_three: Mapping[str, Tensor], source: str
) -> list[OutputLayout]:
    """Find each output's layout, by comparing the outputs for two examples and for three."""
    if not of_two or len(of_two) != len(of_three):
        raise InputError(
            f"{source}: the model returns no tensor, or one per example. Return a tensor with a "
            "row per example, or a tuple or dict of them."
        )
    layouts = []
    for (name, two), three in zip(of_two.items(), of_three.values(), strict=True):
        sides = list(zip(two.shape, three.shape, strict=False))
        growing = [axis for axis, (less, more) in enumerate(sides) if less != more]
        if len(growing) != 1 or 3 * sides[growing[0]][0] != 2 * sides[growing[0]][1]:
            raise InputError(
                f"{source}: output {name} of the model has shape {tuple(two.shape)} for two "
                f"examples and {tuple(three.shape)} for three. Return only tensors with a row per "
                "example, and give recurrent and attention layers batch_first=True."
            )
        if two.is_complex():
            raise InputError(f"{source}: output {name} of the model is complex. Return reals.")
        layouts.append(OutputLayout(growing[0], tuple(two.shape)))
    return layouts


def joined(
    outputs: Mapping[str, Tensor], layouts: Sequence[OutputLayout], count: int
) -> tuple[Tensor, Shapes]:
    """All outputs as float32 (count, values), and the shape that each has for one example."""
    rows, shapes = [], {}
    for (name, output), layout in zip(outputs.items(), layouts, strict=True):
        arranged = layout.by_example(output, count)
        shapes[name] = tuple(arranged.shape[1:])
        rows.append(arranged.reshape(count, -1).float())
    return rows[0] if len(rows) == 1 else torch.cat(rows, 1), shapes
