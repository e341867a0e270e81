"""Running a model with each crossbar as a module of its own, which other code may replace."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ...errors import InputError
from ..layers import AnalogLayer
from ..network import SignalRange
from . import calls
from .backend import Tensor, functional, nn, torch
from .calls import Call, Given
from .interception import Interception, Rules
from .sites import Site

Compute = Callable[..., Any]
"""Called as the module from `bare_module` is: a cell takes and returns its state as well."""


def _cell(site: Site, matrix: Tensor) -> nn.Module:
    product = site.product
    inputs, hidden = (array.shape[1] for array in product.arrays)
    cell: nn.RNNCellBase
    if product.kind in ("lstm", "gru"):
        cell = (nn.LSTMCell if product.kind == "lstm" else nn.GRUCell)(
            inputs, hidden, device="meta"
        )
    else:
        nonlinearity = product.kind.removeprefix("rnn_")
        cell = nn.RNNCell(inputs, hidden, nonlinearity=nonlinearity, device="meta")
    biases = [matrix.new_zeros(len(matrix)) if bias is None else bias for bias in product.biases]
    values = (matrix[:, :inputs], matrix[:, inputs:], *biases)
    for name, value in zip(("weight_ih", "weight_hh", "bias_ih", "bias_hh"), values, strict=True):
        setattr(cell, name, nn.Parameter(value.detach().cpu().contiguous().clone(), False))
    return cell


def is_projected(product: calls.Product) -> bool:
    """Whether it is an LSTM whose hidden state is narrower than its cell state."""
    return product.kind == "lstm" and len(product.arrays[1]) != 4 * product.arrays[1].shape[1]


def bare_module(site: Site) -> nn.Module:
    """Make the site's product a CPU module: a Linear or Conv without bias, or a recurrent cell."""
    product, geometry = site.product, site.product.geometry
    _, inputs, outputs = site.weights.shape
    weight = torch.tensor(site.weights, device="cpu").permute(2, 1, 0).contiguous()
    module: nn.Module  # made on the meta device, to draw no random numbers
    if product.kind in calls.RECURRENT and not is_projected(product):
        return _cell(site, weight[..., 0]).eval()
    if product.kind in ("convolution", "transposed"):
        window: Any = tuple(product.arrays[0].shape[2:])
        moves: Given = {"dilation": geometry.dilation, "groups": geometry.groups}
        if product.kind == "convolution":
            moves = {**moves, "stride": geometry.stride, "padding": geometry.padding}
        kind = (nn.Conv1d, nn.Conv2d, nn.Conv3d)[len(window) - 1]
        module = kind(inputs * geometry.groups, outputs, window, bias=False, device="meta", **moves)
        weight = weight.reshape(outputs, inputs, *window)
    else:
        module, weight = nn.Linear(inputs, outputs, bias=False, device="meta"), weight[..., 0]
    module.weight = nn.Parameter(weight, False)
    return module.eval()


def _transposed(convolve: Compute, given: Given, geometry: calls.Geometry) -> Tensor:
    """A transposed convolution is a plain one over the mirrored input, spread out with zeros."""
    x, window = given["input"], given["weight"].shape[2:]
    axes = list(range(-len(window), 0))
    sides = [(x.shape[axis] - 1) * geometry.stride[axis] + 1 for axis in axes]
    spread = x.new_zeros(*x.shape[: axes[0]], *sides)
    spread[(..., *(slice(None, None, step) for step in geometry.stride))] = x.flip(axes)
    extra = calls.per_axis(given.get("output_padding", 0), len(axes))
    margins, crops = [], []
    for axis in reversed(axes):
        margins += [geometry.dilation[axis] * (window[axis] - 1)] * 2
        crops += [-int(geometry.padding[axis]), extra[axis] - int(geometry.padding[axis])]
    return functional.pad(convolve(functional.pad(spread, margins)).flip(axes), crops)


class Rerouting(Interception):
    """Hands the products of some sites to other code."""

    def __init__(self, rules: Rules, computes: Mapping[Site, Compute]) -> None:
        self._computes = {site.product.key: (site, compute) for site, compute in computes.items()}
        self._sites = {id(array): site for site in computes for array in site.product.arrays}
        super().__init__(rules, self._sites)

    def use_directly(self, call: Call) -> object:
        used = [id(tensor) for tensor in call.tensors]
        site = next(self._sites[key] for key in used if key in self._sites)
        raise InputError(
            f"it uses the weights of layer '{site.name}' in '{call.name}', in a way that the "
            "layer's circuit cannot serve. List the layer under network.digital"
        )

    def multiply(self, call: Call) -> object:
        given = call.given
        products = calls.products_of(call.name, given)
        found = [self._computes.get(product.key) for product in products]
        pairs = zip(found, products, strict=True)
        if not found or any(not f or f[0].product.geometry != p.geometry for f, p in pairs):
            return self.use_directly(call)
        return taken_apart(call.name, given, products, [_on_cpu(pair[1]) for pair in found if pair])


def taken_apart(
    name: str,
    given: Given,
    products: Sequence[calls.Product],
    computes: Sequence[Compute],
) -> object:
    """Carry out a call of one of `calls.PRODUCTS`, with one of `computes` for each product."""
    if name in calls.RECURRENT:
        return _recurrent(given, products, computes)
    if name in calls.CELLS:
        return computes[0](given["input"], given["hx"])
    if name == calls.ATTENTION:
        return _attention(given, computes)
    if name in calls.TRANSPOSED:
        result = _transposed(computes[0], given, products[0].geometry)
    else:
        result = computes[0](given["input"])
    bias, spatial_axes = given.get("bias"), given["weight"].ndim - 2
    return result if bias is None else result + bias.reshape(*bias.shape, *[1] * spatial_axes)


def _on_cpu(compute: Compute) -> Compute:
    def moved(x: Tensor, *state: object) -> object:
        result = compute(x.cpu(), *calls.replaced(state, Tensor.cpu))
        return calls.replaced(result, lambda y: y.to(x.device, torch.float32).contiguous())

    return moved


def _attention(given: Given, computes: Sequence[Compute]) -> tuple[Tensor, Tensor | None]:
    """Run PyTorch's attention on our projections, with identity matrices in place of its own."""
    names = ("query", "key", "value")
    projected = {name: compute(given[name]) for name, compute in zip(names, computes, strict=False)}
    query = projected["query"]
    identity = torch.eye(query.shape[-1], dtype=query.dtype, device=query.device)
    weights = {f"{part}_proj_weight": identity for part in ("q", "k", "v", "out")}
    neutral = {"use_separate_proj_weight": True, "in_proj_weight": None, "out_proj_bias": None}
    arguments: Given = {**given, **projected, **weights, **neutral}
    mixed, attention = functional.multi_head_attention_forward(**arguments)
    result, bias = computes[3](mixed), given["out_proj_bias"]
    return (result if bias is None else result + bias), attention


def lstm_step(gates: Tensor, memory: Tensor) -> tuple[Tensor, Tensor]:
    """An LSTM's next hidden state and cell state."""
    admit, forget, new, emit = gates.chunk(4, -1)
    memory = forget.sigmoid() * memory + admit.sigmoid() * new.tanh()
    return emit.sigmoid() * memory.tanh(), memory


def _projected_lstm(product: calls.Product, gates_of: Compute, project: Compute) -> Compute:
    def cell(x: Tensor, state: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        gates = gates_of(torch.cat([x, state[0]], 1))
        gates = gates + sum(bias for bias in product.biases if bias is not None)
        hidden, memory = lstm_step(gates, state[1])
        return project(hidden), memory

    return cell


def _scan(
    cell: Compute, steps: Sequence[Tensor], state: list[Tensor]
) -> tuple[list[Tensor], list[Tensor]]:
    """Return each step's output and the last state. A packed step holds only the first rows."""
    outputs = []
    for x in steps:
        active = tuple(part[: len(x)] for part in state)
        new = list(calls.tensors_in(cell(x, active if len(active) > 1 else active[0])))
        state = [torch.cat([now, old[len(x) :]]) for now, old in zip(new, state, strict=True)]
        outputs.append(new[0])
    return outputs, state


def _recurrent(
    given: Given, products: Sequence[calls.Product], cells: Sequence[Compute]
) -> tuple[Tensor, ...]:
    """What `torch.lstm`, `torch.gru` and the like return, computed cell by cell."""
    if is_projected(products[0]):
        cells = list(map(_projected_lstm, products[::2], cells[::2], cells[1::2]))
    packed, time_axis = "batch_sizes" in given, int(given.get("batch_first", False))
    x, first = given["input"], list(calls.tensors_in(given["hx"]))
    steps = list(x.split(given["batch_sizes"].tolist()) if packed else x.unbind(time_axis))
    orders = (1, -1) if given["bidirectional"] else (1,)
    last: list[list[Tensor]] = []
    for _ in range(given["num_layers"]):
        directions = []
        for order in orders:
            k = len(last)
            outputs, state = _scan(cells[k], steps[::order], [part[k] for part in first])
            directions.append(outputs[::order])
            last.append(state)
        steps = [torch.cat(parts, 1) for parts in zip(*directions, strict=True)]
    output = torch.cat(steps) if packed else torch.stack(steps, time_axis)
    return (output, *(torch.stack(parts) for parts in zip(*last, strict=True)))


class RangeWatcher:
    """Computes as a bare module does, and keeps the extremes that its crossbar sees."""

    def __init__(self, module: nn.Module, layer: AnalogLayer) -> None:
        self._module = module
        is_cell = isinstance(module, nn.RNNCellBase)
        self._cell_matrix = torch.from_numpy(layer.matrix()) if is_cell else None
        self.seen = SignalRange(0.0, 0.0, 0.0)

    def __call__(self, x: Tensor, *state: object) -> object:
        result = product = self._module(x, *state)
        if self._cell_matrix is not None:
            x = torch.cat([x, next(calls.tensors_in(state))], -1)
            product = functional.linear(x, self._cell_matrix)
        if x.numel():
            self.seen = SignalRange(
                min(self.seen.least_input, float(x.min())),
                max(self.seen.peak_input, float(x.abs().max())),
                max(self.seen.peak_output, float(product.abs().max())),
            )
        return result
