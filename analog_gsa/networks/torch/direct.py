"""Recognizing a dense layer's product where a model writes it as `matmul`, `addmm` or `einsum`."""

from collections.abc import Callable, Sequence

from .backend import Tensor, torch
from .calls import Call

Dense = Callable[[Tensor], Tensor]
"""Multiplies the last axis of its argument by a layer's weights."""

REARRANGING = frozenset({"t", "T", "mT", "transpose", "permute"})
MATRIX_PRODUCTS = frozenset({"matmul", "__matmul__", "__rmatmul__", "mm", "addmm", "einsum"})


def as_dense(
    call: Call,
    weights: Tensor,
    input_axis: int,
    dense: Dense,
) -> Tensor | None:
    """The result of a call that uses the matrix `weights`, computed by way of `dense`.

    `input_axis` is the axis of `weights` that runs over the crossbar's rows. The result is None if
    the call does anything but sum over that axis, as when it reads the crossbar backwards.
    """
    name, args, kwargs = call.name, call.args, call.kwargs
    if name == "einsum" and isinstance(args[0], str):
        operands = args[1] if isinstance(args[1], list | tuple) else args[1:]
        return _einsum(args[0], operands, weights, input_axis, dense)
    bias: object = None
    if name == "linear":
        given = call.given
        left, right, bias = given["input"], given["weight"], given.get("bias")
        input_axis = 1 - input_axis
    elif name == "addmm" and len(args) == 3 and not kwargs:
        bias, left, right = args
    elif name in MATRIX_PRODUCTS and len(args) == 2 and not kwargs:
        left, right = reversed(args) if name == "__rmatmul__" else args
    else:
        return None
    if not isinstance(left, Tensor) or not isinstance(right, Tensor) or left is right:
        return None
    if right is weights and input_axis == 0:
        result = dense(left)
    elif left is weights and input_axis == 1 and name != "linear":
        result = dense(right) if right.ndim == 1 else dense(right.mT).mT.contiguous()
    else:
        return None
    return result + bias if isinstance(bias, Tensor) else result


def _einsum(
    equation: str, operands: Sequence[object], weights: Tensor, input_axis: int, dense: Dense
) -> Tensor | None:
    given, arrow, made = equation.replace(" ", "").partition("->")
    if not arrow or len(operands) != 2:
        return None
    place = 0 if operands[0] is weights else 1
    letters, others = given.split(",")[place], given.split(",")[1 - place]
    x = operands[1 - place]
    if len(letters) != 2 or not isinstance(x, Tensor):
        return None
    row, column = letters[input_axis], letters[1 - input_axis]
    if row in made or row not in others or column in others or column not in made:
        return None
    rest = made.replace(column, "")
    products = dense(torch.einsum(f"{others}->{rest}{row}", x))
    return torch.einsum(f"{rest}{column}->{made}", products)
