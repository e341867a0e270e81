"""Reading the function calls that PyTorch reports, and the matrix products among them."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar, cast

from .backend import Tensor, nn

Given = Mapping[str, Any]
"""A call's arguments by name. Their types depend on the function, which PyTorch only names."""
Nest = TypeVar("Nest")

METADATA = frozenset(
    "shape size dim ndim ndimension numel nelement __len__ dtype device layout stride is_cuda "  # noqa: SIM905
    "is_cpu is_meta is_mps is_xpu is_nested is_sparse is_quantized is_floating_point is_complex "
    "is_contiguous requires_grad is_leaf grad_fn grad element_size get_device data_ptr __hash__ "
    "__repr__ __format__ _version names _nested_tensor_from_mask_left_aligned".split()
)
"""Functions that tell about a tensor without passing its values on."""
CASTS = frozenset({"to", "float", "type", "type_as", "contiguous", "cpu", "cuda"})
"""Functions that return the tensor itself if it is as asked already."""
LOOKUPS = frozenset({"embedding", "embedding_bag"})

CONVOLUTIONS = frozenset({"conv1d", "conv2d", "conv3d"})
TRANSPOSED = frozenset({"conv_transpose1d", "conv_transpose2d", "conv_transpose3d"})
SINGLE = CONVOLUTIONS | TRANSPOSED | {"linear", "addmm"}
"""Functions of an input, a weight and a bias that are one product."""
RECURRENT = frozenset({"lstm", "gru", "rnn_tanh", "rnn_relu"})
CELLS = frozenset(f"{name}_cell" for name in RECURRENT)
ATTENTION = "multi_head_attention_forward"
PRODUCTS = SINGLE | RECURRENT | CELLS | {ATTENTION}

_SIGNATURES = {
    **dict.fromkeys(CONVOLUTIONS, "input weight bias stride padding dilation groups"),
    **dict.fromkeys(TRANSPOSED, "input weight bias stride padding output_padding groups dilation"),
    **dict.fromkeys(CELLS, "input hx w_ih w_hh b_ih b_hh"),
    **dict.fromkeys(
        RECURRENT, "input hx params has_biases num_layers dropout train bidirectional batch_first"
    ),
    "linear": "input weight bias",
    "addmm": "bias input weight",
    "batch_norm": "input running_mean running_var weight bias training momentum eps",
    **dict.fromkeys(("softmax", "mean", "amax"), "input dim"),
    "max_pool2d": "input kernel_size stride padding dilation ceil_mode",
    "avg_pool2d": "input kernel_size stride padding ceil_mode count_include_pad divisor_override",
    ATTENTION: "query key value embed_dim_to_check num_heads in_proj_weight in_proj_bias bias_k "
    "bias_v add_zero_attn dropout_p out_proj_weight out_proj_bias",
}
_PACKED = "input batch_sizes hx params has_biases num_layers dropout train bidirectional"
_ADDMM_KEYWORDS = {"input": "bias", "mat1": "input", "mat2": "weight"}


def name_of(function: object) -> str:
    """A function's name, or for a property such as `Tensor.shape`, the property's."""
    name = getattr(function, "__name__", "")
    if name in ("__get__", "__set__"):
        return getattr(getattr(function, "__self__", None), "__name__", name)
    return name


def named(name: str, args: Sequence[object], kwargs: Given) -> Given:
    """Return all of a call's arguments by name, for a function that `_SIGNATURES` lists."""
    if name == "addmm":
        kwargs = {_ADDMM_KEYWORDS.get(key, key): value for key, value in kwargs.items()}
    packed = name in RECURRENT and len(args) > 3 and isinstance(args[3], list | tuple)
    signature = _PACKED if packed else _SIGNATURES[name]
    return {**dict(zip(signature.split(), args, strict=False)), **kwargs}


def tensors_in(nest: object) -> Iterator[Tensor]:
    """The tensors in nested tuples, lists, mappings and dataclasses, in order."""
    if isinstance(nest, Tensor):
        yield nest
    elif isinstance(nest, list | tuple):
        for part in nest:
            yield from tensors_in(part)
    elif isinstance(nest, Mapping):
        yield from tensors_in(list(nest.values()))
    elif dataclasses.is_dataclass(nest) and not isinstance(nest, type):
        yield from tensors_in([getattr(nest, field.name) for field in dataclasses.fields(nest)])


def replaced(nest: Nest, change: Callable[[Tensor], object]) -> Nest:
    """Return nested arguments with `change` applied to each tensor."""
    return cast(Nest, _replaced(nest, change))


def _replaced(nest: object, change: Callable[[Tensor], object]) -> object:
    if isinstance(nest, Tensor):
        return change(nest)
    if type(nest) is list or type(nest) is tuple:
        return type(nest)([_replaced(part, change) for part in nest])
    if type(nest) is dict:
        return {key: _replaced(part, change) for key, part in nest.items()}
    if type(nest) is slice:
        return slice(*replaced((nest.start, nest.stop, nest.step), change))
    return nest


@dataclass(frozen=True, eq=False)
class Call:
    """A call that a model is about to make."""

    name: str
    function: Callable[..., object]
    args: tuple[Any, ...]
    kwargs: Given

    @property
    def given(self) -> Given:
        return named(self.name, self.args, self.kwargs)

    @property
    def tensors(self) -> Iterator[Tensor]:
        return tensors_in((self.args, self.kwargs))

    def run(self) -> object:
        return self.function(*self.args, **self.kwargs)

    def with_tensors(self, change: Callable[[Tensor], object]) -> "Call":
        return Call(self.name, self.function, *replaced((self.args, self.kwargs), change))


@dataclass(frozen=True)
class Geometry:
    """How a convolution's window moves. Tuples have one number per spatial axis."""

    stride: tuple[int, ...] = ()
    padding: tuple[int, ...] | str = ()
    dilation: tuple[int, ...] = ()
    groups: int = 1

    @classmethod
    def of(cls, given: Given, axes: int) -> "Geometry":
        padding = given.get("padding", 0)
        padding = 0 if padding == "valid" else padding
        return cls(
            per_axis(given.get("stride", 1), axes),
            padding if isinstance(padding, str) else per_axis(padding, axes),
            per_axis(given.get("dilation", 1), axes),
            int(given.get("groups", 1)),
        )


def per_axis(value: int | Sequence[int], axes: int) -> tuple[int, ...]:
    values = tuple(map(int, value)) if isinstance(value, Sequence) else (int(value),)
    return values * axes if len(values) == 1 else values


@dataclass(frozen=True, eq=False)
class Product:
    """What one crossbar computes."""

    kind: str
    """"linear", "convolution", "transposed", or one of `RECURRENT`."""
    arrays: tuple[Tensor, ...]
    """The weights. A recurrent cell has the input's, then the hidden state's."""
    biases: tuple[Tensor | None, ...] = (None,)
    geometry: Geometry = Geometry()
    third: int | None = None
    """Which third of the array it uses, where queries, keys and values share one."""
    part: str = ""
    """The part of its name that tells it from its module's other crossbars."""
    input_axis: int = 1
    """Which axis of a dense layer's array runs over its inputs."""

    @property
    def numbered_last(self) -> bool:
        """Whether early releases left this kind digital. The other layers keep their numbers."""
        return self.input_axis == 0

    @property
    def key(self) -> tuple[object, ...]:
        """A value that is equal for products that run on the same crossbar."""
        return (self.kind, self.third, self.input_axis, self.geometry.groups, *map(id, self.arrays))


def _single(name: str, given: Given) -> list[Product]:
    weight, biases = given["weight"], (given.get("bias"),)
    if name == "linear":
        return [Product("linear", (weight,), biases)] if weight.ndim == 2 else []
    if name == "addmm":
        unscaled = given.get("alpha", 1) == given.get("beta", 1) == 1 and "out" not in given
        plain = unscaled and all(isinstance(x, Tensor) for x in (weight, given["input"], *biases))
        return [Product("linear", (weight,), biases, input_axis=0)] if plain else []
    kind = "convolution" if name in CONVOLUTIONS else "transposed"
    return [Product(kind, (weight,), biases, Geometry.of(given, weight.ndim - 2))]


def _recurrent(kind: str, given: Given) -> list[Product]:
    """List the cells by layer, forward before reverse. An LSTM's projection follows its cell."""
    directions = ("", "_reverse") if given["bidirectional"] else ("",)
    parts = [f"l{layer}{way}" for layer in range(given["num_layers"]) for way in directions]
    each = len(given["params"]) // len(parts)
    products = []
    for k, part in enumerate(parts):
        arrays = tuple(given["params"][k * each : (k + 1) * each])
        biases = arrays[2:4] if given["has_biases"] else (None, None)
        products.append(Product(kind, arrays[:2], biases, part=part if len(parts) > 1 else ""))
        if each % 2:
            products.append(Product("linear", arrays[-1:], part=f"{part}_projection"))
    return products


def _attention(given: Given) -> list[Product]:
    """Queries, keys and values may come from different inputs, so each has its own crossbar."""
    products = []
    for third, letter in enumerate("qkv"):
        if given.get("use_separate_proj_weight"):
            weight, stretch = given[f"{letter}_proj_weight"], None
        else:
            weight, stretch = given["in_proj_weight"], third
        products.append(Product("linear", (weight,), third=stretch, part=f"{letter}_proj"))
    return [*products, Product("linear", (given["out_proj_weight"],), (given["out_proj_bias"],))]


def products_of(name: str, given: Given) -> list[Product]:
    """The products in a call of one of `PRODUCTS`, whose arguments are `given` by name."""
    if name in SINGLE:
        return _single(name, given)
    if name in RECURRENT:
        return _recurrent(name, given)
    if name in CELLS:
        biases = (given.get("b_ih"), given.get("b_hh"))
        return [Product(name.removesuffix("_cell"), (given["w_ih"], given["w_hh"]), biases)]
    return _attention(given)


def products_of_module(module: nn.Module) -> list[Product]:
    """The products that one of PyTorch's layers, or GPT-2's, would compute if it were called."""
    by_name = dict(module.named_parameters(recurse=False))
    if isinstance(module, nn.Linear):
        return _single("linear", by_name)
    if type(module).__name__ == "Conv1D" and type(module).__module__.startswith("transformers."):
        return [Product("linear", (by_name["weight"],), (by_name.get("bias"),), input_axis=0)]
    if isinstance(module, nn.Conv1d | nn.Conv2d | nn.Conv3d):
        padding = module.padding if module.padding_mode == "zeros" else 0
        return _single("conv2d", vars(module) | by_name | {"padding": padding})
    if isinstance(module, nn.ConvTranspose1d | nn.ConvTranspose2d | nn.ConvTranspose3d):
        return _single("conv_transpose2d", vars(module) | by_name)
    if isinstance(module, nn.RNNBase):
        params = [array for cell in module.all_weights for array in cell]  # type: ignore[attr-defined]
        given = vars(module) | {"params": params, "has_biases": module.bias}
        return _recurrent(module.mode.lower(), given)
    if isinstance(module, nn.RNNCell | nn.LSTMCell | nn.GRUCell):
        kind = "lstm" if isinstance(module, nn.LSTMCell) else "gru"
        kind = f"rnn_{module.nonlinearity}" if isinstance(module, nn.RNNCell) else kind
        arrays = (module.weight_ih, module.weight_hh)
        return [Product(kind, arrays, (module.bias_ih, module.bias_hh))]
    if isinstance(module, nn.MultiheadAttention):
        out = {"out_proj_weight": module.out_proj.weight, "out_proj_bias": module.out_proj.bias}
        return _attention(by_name | out | {"use_separate_proj_weight": "q_proj_weight" in by_name})
    return []
