"""Running a model with an offset on every column, or with a tap on every product of a crossbar."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

from ..signals import NoSignals
from . import calls, direct
from .backend import Tensor, functional, torch
from .bare import Compute, is_projected, lstm_step, taken_apart
from .calls import Call
from .interception import Rules, Substitution
from .sites import Site

_CONVOLVE = (functional.conv1d, functional.conv2d, functional.conv3d)


@dataclass(frozen=True, eq=False)
class Tap:
    """One call of one crossbar. An item is an image of a convolution, or else a single vector."""

    site: Site
    inputs: Tensor
    """The vectors that it multiplied, (items, windows, rows)."""
    zeros: Tensor
    """What was added to the outputs. Its gradient is theirs, even if they are overwritten later."""
    column_axis: int
    """The axis of `zeros` that runs over the crossbar's columns."""

    def by_item(self, slopes: Tensor) -> Tensor:
        """The gradient of `zeros`, as (items, windows, columns)."""
        columns = slopes.shape[self.column_axis]
        return slopes.movedim(self.column_axis, -1).reshape(*self.inputs.shape[:2], columns)


def _windows(x: Tensor, window: Sequence[int], geometry: calls.Geometry) -> Tensor:
    """What a convolution multiplies: (images, windows, rows), by channel and then by position."""
    axes = len(window)
    x = x.reshape(-1, *x.shape[-axes - 1 :])
    reaches = [gap * (side - 1) for gap, side in zip(geometry.dilation, window, strict=True)]
    if isinstance(geometry.padding, str):  # "same"
        margins = [(reach // 2, reach - reach // 2) for reach in reaches]
    else:
        margins = [(margin, margin) for margin in geometry.padding]
    x = functional.pad(x, [side for pair in reversed(margins) for side in pair]).contiguous()
    for axis, (reach, stride) in enumerate(zip(reaches, geometry.stride, strict=True)):
        x = x.unfold(2 + axis, reach + 1, stride)[..., :: geometry.dilation[axis]]
    # With the windows last in memory, the copy moves whole lines of the image.
    by_row = x.permute(0, 1, *range(2 + axes, 2 + 2 * axes), *range(2, 2 + axes))
    by_row = by_row.clone(memory_format=torch.contiguous_format)
    return by_row.flatten(2 + axes).flatten(1, 1 + axes).mT


class Tapping(Substitution):
    """Computes each analog product apart from the rest of its layer."""

    def __init__(
        self,
        rules: Rules,
        arrays: Mapping[int, Tensor],
        analog: Sequence[Site],
        offsets: Tensor | None = None,
        recorded: Collection[Site] = (),
    ) -> None:
        """`offsets` has an entry per column of `analog`. The `recorded` sites fill `taps`."""
        super().__init__(rules, arrays)
        self._analog = {site.product.key: site for site in analog}
        self._owners = {id(array): site for site in analog for array in site.product.arrays}
        self._offsets: dict[Site, Tensor] = {}
        if offsets is not None:
            parts = offsets.split([site.columns for site in analog])
            self._offsets = dict(zip(analog, parts, strict=True))
        self._recorded = set(recorded)
        self.taps: list[Tap] = []
        # Transposed forms of dense layers' weights, by id, with the axis that runs over the rows.
        self._forms: dict[int, tuple[object, int]] = {}

    def multiply(self, call: Call) -> object:
        given = call.given
        products = calls.products_of(call.name, given)
        sites = [self._analog.get(product.key) for product in products]
        if not any(sites):
            return self.use_directly(call)
        pairs = list(zip(sites, products, strict=True))
        served = {id(a) for site, p in pairs if site or p.third is not None for a in p.arrays}
        used = [id(tensor) for tensor in call.tensors]
        for key in [*(key for key in used if key not in served), id(given.get("input"))]:
            if key in self._owners:
                raise _no_signals(self._owners[key], call.name)
        if call.name in calls.CONVOLUTIONS:  # the bias is added in the same pass over the outputs
            return self._convolve(*pairs[0], given["input"], given.get("bias"))
        return taken_apart(call.name, given, products, [self._compute(*pair) for pair in pairs])

    def use_directly(self, call: Call) -> object:
        used = [t for t in call.tensors if id(t) in self._owners]
        if not used:
            return super().multiply(call)
        weights, site = used[0], self._owners[id(used[0])]
        if len(used) > 1 or site.product.kind != "linear" or site.product.third is not None:
            raise _no_signals(site, call.name)
        _, input_axis = self._forms.get(id(weights), (weights, site.product.input_axis))
        if call.name in direct.REARRANGING or call.name in calls.CASTS:
            form = call.run()
            swaps = call.name in direct.REARRANGING and _swaps_axes(call)
            self._forms[id(form)] = (form, 1 - input_axis if swaps else input_axis)
            self._owners[id(form)] = site
            self._watched.add(id(form))
            return form
        dense = self._compute(site, site.product)
        result = direct.as_dense(call, weights, input_axis, dense)
        if result is None:
            raise _no_signals(site, call.name)
        return result

    def _compute(self, site: Site | None, product: calls.Product) -> Compute:
        """What stands in for `bare_module`. `site` is None for a digital part of a layer."""
        if product.kind == "transposed":
            return partial(self._convolve, site, product)
        dense = partial(self._dense, site, self._matrix(product))
        if product.kind == "linear" or is_projected(product):
            return dense
        return partial(_cell, product, dense)

    def _matrix(self, product: calls.Product) -> Tensor:
        """Return the crossbar's matrix, transposed to (columns, rows)."""
        arrays = [self._other(array) for array in product.arrays]
        if product.kind == "linear":
            matrix = arrays[0] if product.third is None else arrays[0].chunk(3)[product.third]
            return matrix if product.input_axis == 1 else matrix.T
        if product.kind != "gru":
            return torch.cat(arrays, 1)
        shared = 2 * arrays[1].shape[1]  # the reset and update gates
        both = torch.cat([array[:shared] for array in arrays], 1)
        return torch.cat([both, torch.block_diag(*(array[shared:] for array in arrays))])

    def _dense(self, site: Site | None, matrix: Tensor, x: Tensor) -> Tensor:
        if site is None:
            return functional.linear(x, matrix)
        result = functional.linear(x, matrix, self._offsets.get(site))
        if site not in self._recorded:
            return result
        inputs = x.detach().clone(memory_format=torch.contiguous_format)
        return self._tapped(site, inputs.view(-1, 1, x.shape[-1]), result, -1)

    def _convolve(
        self, site: Site | None, product: calls.Product, x: Tensor, bias: Tensor | None = None
    ) -> Tensor:
        assert site is not None
        weight, geometry = self._other(product.arrays[0]), product.geometry
        window = weight.shape[2:]
        if product.kind == "transposed":  # `taken_apart` has spread and padded the input
            weight = weight.unflatten(0, (geometry.groups, -1)).transpose(1, 2).flatten(0, 1)
            plain = {"dilation": geometry.dilation, "groups": geometry.groups}
            geometry = calls.Geometry.of(plain, len(window))
        if site in self._offsets:
            bias = self._offsets[site] if bias is None else self._offsets[site] + bias
        result = _CONVOLVE[len(window) - 1](
            x, weight, bias, geometry.stride, geometry.padding, geometry.dilation, geometry.groups
        )
        if site not in self._recorded:
            return result
        return self._tapped(site, _windows(x.detach(), window, geometry), result, -1 - len(window))

    def _tapped(self, site: Site, inputs: Tensor, result: Tensor, column_axis: int) -> Tensor:
        zeros = result.new_zeros(()).expand(result.shape).requires_grad_()
        self.taps.append(Tap(site, inputs, zeros, column_axis))
        return result + zeros if torch.is_grad_enabled() else result


def _cell(
    product: calls.Product, dense: direct.Dense, x: Tensor, state: Tensor | Sequence[Tensor]
) -> Tensor | tuple[Tensor, Tensor]:
    """One step of a recurrent cell, whose crossbar multiplies the input and the hidden state."""
    hidden, *memory = calls.tensors_in(state)
    columns = dense(torch.cat([x, hidden], -1))
    no_bias = x.new_zeros(len(product.arrays[0]))
    input_bias, hidden_bias = (no_bias if bias is None else bias for bias in product.biases)
    if product.kind == "gru":
        shared = 2 * hidden.shape[-1]
        both = (input_bias + hidden_bias)[:shared]
        biases = torch.cat([both, input_bias[shared:], hidden_bias[shared:]])
        reset, update, from_input, from_hidden = (columns + biases).chunk(4, -1)
        new = (from_input + reset.sigmoid() * from_hidden).tanh()
        return torch.lerp(new, hidden, update.sigmoid())
    gates = columns + input_bias + hidden_bias
    if product.kind == "lstm":
        return lstm_step(gates, memory[0])
    return gates.relu() if product.kind == "rnn_relu" else gates.tanh()


def _swaps_axes(call: Call) -> bool:
    """Tell whether `transpose` or `permute` swaps the axes, which a square would not show."""
    oblong = torch.empty(1, 2)
    result = call.with_tensors(lambda _: oblong).run()
    return isinstance(result, Tensor) and result.shape != oblong.shape


def _no_signals(site: Site, name: str) -> NoSignals:
    return NoSignals(
        f"it uses the weights of layer '{site.name}' in '{name}', in a way that is not a product "
        "from the crossbar's rows to its columns. Call the layer itself there, or list it under "
        "network.digital"
    )
