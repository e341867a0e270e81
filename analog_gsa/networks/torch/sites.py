"""Finding the products that a crossbar can hold, and laying their weights out on it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..layers import AnalogLayer, Parameter
from . import borrowing, calls, direct
from .backend import Tensor, nn
from .copies import stored_key
from .trace import Step, Trace

_MULTIPLYING = calls.PRODUCTS | direct.REARRANGING | direct.MATRIX_PRODUCTS
"""Direct uses of a weight that a crossbar could serve, read in one direction or the other."""


@dataclass(frozen=True, eq=False)
class Fold:
    """A batch normalization that has become part of the product before it."""

    name: str
    mean: Tensor
    """Its running mean, by which its calls are known."""
    bias: Tensor
    function: str
    """The name of the function that computes the product."""


@dataclass(eq=False)
class Site:
    """A product whose weights are the model's parameters, and how the model uses it."""

    product: calls.Product
    name: str
    module: str
    kind: str
    """The module's class."""
    parameters: tuple[Parameter, ...]
    weights: np.ndarray
    """As in `Crossbar`. Those of a large array are a read-only view of it, unless folded."""
    aliases: list[str]
    """Other names that lead here: state-dict keys, and the modules that share its weights."""
    steps: list[Step] = field(default_factory=list)
    other_uses: list[str] = field(default_factory=list)
    """The functions, beyond `steps`, that read its weights."""
    fold: Fold | None = None
    obstacle: str = ""
    """Why it has to stay digital."""

    @property
    def direct_uses(self) -> list[str]:
        return [name for name in self.other_uses if name not in calls.LOOKUPS]

    @property
    def rows(self) -> int:
        return self.layer(0).shape[0]

    @property
    def columns(self) -> int:
        return self.layer(0).shape[1]

    def layer(self, number: int) -> AnalogLayer:
        groups, gru = self.product.geometry.groups, self.product.kind == "gru"
        return AnalogLayer(number, self.name, self.weights, groups, gru, parameters=self.parameters)


def vector_of(sites: Sequence[Site]) -> np.ndarray:
    """Join the sites' weights into one vector."""
    return np.concatenate([np.zeros(0, np.float32), *(site.weights.ravel() for site in sites)])


def _parameter(product: calls.Product, key: str, shape: tuple[int, ...]) -> Parameter:
    if product.kind == "transposed":  # stored as (inputs, outputs per group, window)
        groups = product.geometry.groups
        split = (groups, shape[0] // groups, shape[1], math.prod(shape[2:]))
        return Parameter(key, shape, split, (3, 1, 0, 2))
    if product.input_axis == 0:  # stored as (inputs, outputs)
        return Parameter(key, shape, (1, *shape), (0, 1, 2))
    outputs = shape[0] if product.third is None else shape[0] // 3
    start = (product.third or 0) * outputs * shape[1]
    return Parameter(key, shape, (outputs, shape[1], math.prod(shape[2:])), (2, 1, 0), start)


def stretch_of(array: Tensor, parameter: Parameter) -> Tensor:
    """The parameter's share of `array`, as (window positions, inputs, outputs...)."""
    if parameter.size < array.numel():
        array = array.reshape(-1)[parameter.start : parameter.start + parameter.size]
    return array.reshape(parameter.split).permute(parameter.axes)


class _Finder:
    def __init__(self, model: nn.Module, shapes: dict[str, tuple[int, ...]]) -> None:
        self._model, self._shapes = model, shapes
        self._names: dict[int, list[str]] = {}
        for name, array in model.named_parameters(remove_duplicate=False):
            self._names.setdefault(id(array), []).append(name)
        self.sites: dict[tuple[object, ...], Site] = {}
        self._claimed: dict[int, list[int | None]] = {}

    def site_for(self, product: calls.Product, caller: str) -> Site | None:
        """Return a product's site, or None if its weights are computed or are another site's."""
        if product.key not in self.sites and all(self._free(a, product) for a in product.arrays):
            self.sites[product.key] = self._new(product, caller)
            for array in product.arrays:
                self._claimed.setdefault(id(array), []).append(product.third)
        return self.sites.get(product.key)

    def _free(self, array: Tensor, product: calls.Product) -> bool:
        thirds = self._claimed.get(id(array), [])
        overlaps = any(None in (third, product.third) for third in thirds)
        return id(array) in self._names and array.numel() > 0 and not overlaps

    def _name_of(self, array: Tensor, caller: str) -> str:
        """Choose among a tied array's names the one in the module that multiplies by it."""
        names = self._names[id(array)]
        return next((name for name in names if name.rpartition(".")[0] == caller), names[0])

    def _new(self, product: calls.Product, caller: str) -> Site:
        names = [self._name_of(array, caller) for array in product.arrays]
        parameters = tuple(
            _parameter(product, stored_key(name, tuple(a.shape), self._shapes), tuple(a.shape))
            for name, a in zip(names, product.arrays, strict=True)
        )
        blocks = [
            stretch_of(array.detach(), parameter).flatten(2).cpu().numpy()
            for array, parameter in zip(product.arrays, parameters, strict=True)
        ]
        path, _, attribute = names[0].rpartition(".")
        module = self._model.get_submodule(path)
        kind = type(module).__name__
        if attribute == "weight" or calls.products_of_module(module):
            name = ".".join(filter(None, (path, product.part))) or kind
        else:  # a bare parameter, given to a function
            name = ".".join(filter(None, (names[0], product.part)))
        if any(site.name == name for site in self.sites.values()):
            name = names[0]
        tied = [name for array in product.arrays for name in self._names[id(array)]]
        aliases = [*(p.name for p in parameters), *tied, *(n.rpartition(".")[0] for n in tied)]
        if len(blocks) == 1 and blocks[0].size >= borrowing.LARGE:
            weights = blocks[0]
            weights.flags.writeable = False
        else:
            weights = np.ascontiguousarray(np.concatenate(blocks, axis=1))
        return Site(product, name, path, kind, parameters, weights, aliases)


def _obstacle(site: Site, trace: Trace, readers: list[Step]) -> str:
    if changing := [name for name in site.direct_uses if name not in _MULTIPLYING]:
        return f"the model computes with its weights ({changing[0]}), not only multiplies by them"
    if trace.branches:
        return ""
    if not site.steps and not site.direct_uses:
        return "never runs"
    reaches = any(step in trace.live and step.name not in calls.LOOKUPS for step in readers)
    return "" if reaches else "does not reach the outputs"


def find_sites(model: nn.Module, trace: Trace, shapes: dict[str, tuple[int, ...]]) -> list[Site]:
    """Find every possible crossbar, in the order of their numbers. `shapes` is the state dict's."""
    finder = _Finder(model, shapes)
    readers: dict[int, list[Step]] = {}
    uses: list[tuple[calls.Product, str, Step | None]] = []
    for step in trace.longest_branch_first():
        for value in step.inputs:
            readers.setdefault(id(value.tensor), []).append(step)
        caller = step.modules[-1] if step.modules else ""
        uses += [(product, caller, step) for product in step.products]
    for name, module in model.named_modules():
        uses += [(product, name, None) for product in calls.products_of_module(module)]
    for product, caller, call in sorted(uses, key=lambda use: use[0].numbered_last):
        if (site := finder.site_for(product, caller)) and call:
            site.steps.append(call)
    sites = list(finder.sites.values())
    for site in sites:
        reading = [step for array in site.product.arrays for step in readers.get(id(array), [])]
        site.other_uses = sorted({step.name for step in reading if step not in site.steps})
        site.obstacle = _obstacle(site, trace, reading)
    if trace.branches:  # the numbers must not depend on the path that was traced
        position = {id(array): k for k, array in enumerate(model.parameters())}
        sites.sort(key=lambda s: (s.product.numbered_last, position[id(s.product.arrays[0])]))
    return sites
