"""Running a model while its products get other weights. A mode serves one pass, on one thread."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...errors import InputError
from ..layers import Parameter
from ..network import Head
from . import calls
from .backend import Tensor, torch
from .calls import Call, Given
from .sites import Site, stretch_of, vector_of
from .trace import Plain


@dataclass(frozen=True)
class Rules:
    """What every pass through one model has in common."""

    folded: Mapping[int, Site]
    """The sites with a batch normalization folded in, by the id of their weights."""
    head: Head
    branches: bool
    in_float32: bool


class Interception(Plain, ABC):
    """Skips folded normalizations, and keeps what goes into the head."""

    def __init__(self, rules: Rules, watched: Collection[int]) -> None:
        """`watched` has the ids of the weights whose uses go to `multiply` and `use_directly`."""
        super().__init__(rules.in_float32)
        self._rules, self._watched = rules, set(watched)
        self._normalized_early: dict[int, tuple[Tensor, Site]] = {}
        self._head: tuple[Tensor, Tensor] | None = None

    @abstractmethod
    def multiply(self, call: Call) -> object:
        """Carry out a call of one of `calls.PRODUCTS` that has watched weights."""

    @abstractmethod
    def use_directly(self, call: Call) -> object:
        """Carry out any other call that has watched weights."""

    def handle(self, call: Call) -> object:
        if call.name in calls.METADATA:
            return call.run()
        if call.name in calls.CASTS and super().handle(call) is call.args[0]:
            return call.args[0]
        if call.name == "batch_norm" and self._is_folded(call.given):
            # On another path, the model might go on to read the product itself.
            if self._rules.branches:
                return call.args[0].clone()
            return self._normalized_early.pop(id(call.args[0]))[0]
        used = [id(tensor) for tensor in call.tensors]
        self._require_normalized(used)
        if call.name in calls.LOOKUPS or not any(key in self._watched for key in used):
            result = super().handle(call)
        elif folded := [self._rules.folded[key] for key in used if key in self._rules.folded]:
            result = self._multiply_folded(folded[0], call)
        elif call.name in calls.PRODUCTS:
            result = self.multiply(call)
        else:
            result = self.use_directly(call)
        if call.name == self._rules.head and isinstance(result, Tensor):
            self._head = (call.args[0] if call.args else call.kwargs["input"], result)
        return result

    def _multiply_folded(self, site: Site, call: Call) -> Tensor:
        if site.fold is None or call.name != site.fold.function:
            raise _unfoldable(site)
        given = call.given
        if given.get("bias") is not site.product.biases[0]:
            raise _unfoldable(site)
        if call.name == "addmm":
            call = replace(call, args=(site.fold.bias, given["input"], given["weight"]), kwargs={})
        else:
            call = replace(call, args=(), kwargs={**given, "bias": site.fold.bias})
        result = self.multiply(call)
        assert isinstance(result, Tensor)
        self._normalized_early[id(result)] = (result, site)
        return result

    def _is_folded(self, given: Given) -> bool:
        _, site = self._normalized_early.get(id(given["input"]), (None, None))
        return bool(site and site.fold and site.fold.mean is given["running_mean"])

    def _require_normalized(self, used: Sequence[int]) -> None:
        for key in used:
            if key in self._normalized_early:
                raise _unfoldable(self._normalized_early[key][1])

    def before_head(self, outputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the model's outputs as they were before a last softmax or sigmoid."""
        self._require_normalized([id(tensor) for tensor in outputs.values()])
        if self._rules.head is None:
            return outputs
        name, output = next(iter(outputs.items()))
        if self._head is None or self._head[1].data_ptr() != output.data_ptr():
            raise InputError(
                f"it ends in a {self._rules.head} on one path and not on another. End every path "
                "in the same way"
            )
        return {name: self._head[0].reshape(output.shape)}


def _unfoldable(site: Site) -> InputError:
    return InputError(
        f"on some paths it uses layer '{site.name}' without the batch normalization that is folded "
        "into it. Set network.fold_batch_norm: false"
    )


class Substitution(Interception):
    """Replaces some weights by other values wherever they are used, except in table lookups."""

    def __init__(self, rules: Rules, arrays: Mapping[int, Tensor]) -> None:
        """`arrays` has the new values, by the id of the model's own."""
        super().__init__(rules, arrays)
        self._arrays = arrays
        self.used: set[int] = set()

    def _other(self, tensor: Tensor) -> Tensor:
        if id(tensor) not in self._arrays:
            return tensor
        self.used.add(id(tensor))
        return self._arrays[id(tensor)]

    def multiply(self, call: Call) -> object:
        return call.with_tensors(self._other).run()

    def use_directly(self, call: Call) -> object:
        return call.with_tensors(self._other).run()


class WeightArrays:
    """Converts between a vector of weights, in the crossbars' order, and the model's arrays."""

    def __init__(self, sites: Sequence[Site], channels_last: bool, as_views: bool = False) -> None:
        """`as_views` spares copying matrices, for a model whose uses of them are all known."""
        self._sites, self._channels_last = sites, channels_last
        plain = [s for s in sites if s.product.kind == "linear" and not s.direct_uses]
        self._viewed = {id(site.product.arrays[0]) for site in plain if as_views}
        self._shares: list[tuple[Tensor, Parameter, slice]] = []
        end = 0
        for site in sites:
            for array, parameter in zip(site.product.arrays, site.parameters, strict=True):
                self._shares.append((array, parameter, slice(end, end + parameter.size)))
                end += parameter.size
        self.size = end

    def of(self, weights: np.ndarray | None) -> dict[int, Tensor]:
        """Lay `weights` (size,) out as arrays on the model's device, by the originals' ids.

        Without `weights` they are the model's own, or what folding has made of those.
        """
        if weights is None:
            return {id(array): array for array, _, _ in self._shares} | self._folded
        if weights.shape != (self.size,):
            raise ValueError(f"Expected {self.size} weights, not an array of {weights.shape}.")
        vector = torch.from_numpy(np.require(weights, np.float32, ["C", "W"]))
        arrays: dict[int, Tensor] = {}
        for array, parameter, span in self._shares:
            values = vector[span].view([parameter.split[axis] for axis in parameter.axes])
            is_whole = parameter.size == array.numel()
            if id(array) in self._viewed and is_whole:
                values = values.to(array.device).permute(*np.argsort(parameter.axes))
                arrays[id(array)] = values.reshape(array.shape)
                continue
            if id(array) not in arrays:
                arrays[id(array)] = self._blank(array, is_whole)
            stretch_of(arrays[id(array)], parameter).copy_(values)
        return arrays

    def stand_ins(self) -> dict[int, Tensor]:
        """Return new tensors with the values of `of(None)`, laid out as a chip's would be."""
        return {
            key: array.detach() if key in self._viewed else self._blank(array, True).copy_(array)
            for key, array in self.of(None).items()
        }

    @cached_property
    def _folded(self) -> dict[int, Tensor]:
        folded = [site for site in self._sites if site.fold]
        return WeightArrays(folded, self._channels_last).of(vector_of(folded))

    def _blank(self, original: Tensor, whole: bool) -> Tensor:
        """Allocate an array like `original`, of which `stretch_of` gives views and not copies."""
        if not whole:
            return original.detach().clone(memory_format=torch.contiguous_format)
        # A convolution follows its weights' format, and oneDNN is faster with the channels last.
        last = self._channels_last and original.ndim == 4
        form = torch.channels_last if last else torch.contiguous_format
        return torch.empty_like(original, memory_format=form, requires_grad=False)

    def flatten(self, arrays: Mapping[int, Tensor | None], out: np.ndarray) -> None:
        """Write `arrays` into the vector `out` (size,), undoing `of`. None stands for zeros."""
        vector = torch.from_numpy(out)
        for original, parameter, span in self._shares:
            if (array := arrays[id(original)]) is None:
                vector[span] = 0
            else:
                share = stretch_of(array, parameter)
                vector[span].view(share.shape).copy_(share)
