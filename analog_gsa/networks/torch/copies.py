"""Private copies of a model, so that the user's own is never run or changed.

They hold no second copy of its large float32 weights: see `borrowing`.
"""

import copy
import types
from collections.abc import Callable, Iterator

from torch.nn.utils import parametrize, prune
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

from ...errors import InputError
from . import borrowing
from .backend import Tensor, nn, torch
from .calls import tensors_in
from .trace import Plain


class Wrapper(nn.Module):
    """Stands in for DataParallel or torch.compile, and keeps their state-dict keys."""

    def __init__(self, name: str, inner: nn.Module) -> None:
        super().__init__()
        self.add_module(name, inner)

    def forward(self, *args: object, **kwargs: object) -> object:
        return next(self.children())(*args, **kwargs)


def _wrapped(module: nn.Module) -> tuple[str, nn.Module] | None:
    if isinstance(module, nn.DataParallel | nn.parallel.DistributedDataParallel):
        return "module", module.module
    inner = dict(module.named_children()).get("_orig_mod")
    return None if inner is None else ("_orig_mod", inner)


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the model inside any DataParallel or torch.compile."""
    wrapped = _wrapped(model)
    return unwrapped(wrapped[1]) if wrapped else model


def held_tensors(model: nn.Module) -> Iterator[Tensor]:
    """Parameters, buffers, and the tensors in plain attributes."""
    for module in model.modules():
        yield from tensors_in(vars(module))


def require_supported(model: object, source: str) -> None:
    """Refuse what hides its weights, or has none yet."""
    if not isinstance(model, nn.Module):
        raise InputError(f"{source}: this is a {type(model).__name__}. Give a torch.nn.Module.")
    for name, module in model.named_modules():
        where = f"{source}: " + (f"layer '{name}'" if name else "the model")
        package = type(module).__module__
        arrays = [*module.parameters(recurse=False), *module.buffers(recurse=False)]
        if isinstance(module, torch.jit.ScriptModule) and list(module.parameters()):
            raise InputError(
                f"{where} is TorchScript, which hides its layers. Give the nn.Module that it was "
                "made from."
            )
        if package.startswith("torch.ao.nn") and ".quantized" in package:
            raise InputError(
                f"{where} is quantized, so its weights are packed integers. Give the model as it "
                "was before quantization, with the dequantized weights if you wish."
            )
        if package.split(".")[0] in ("simulator", "aihwkit", "memtorch"):
            raise InputError(
                f"{where} is a simulator's analog layer already. Give the plain PyTorch model."
            )
        if any(nn.parameter.is_lazy(tensor) or tensor.is_meta for tensor in arrays):
            raise InputError(f"{where} has no weights yet. Load them, or run the model once.")
        if any(tensor.is_complex() or tensor.is_sparse for tensor in module.parameters(False)):
            raise InputError(f"{where} has complex or sparse weights. Give real, dense ones.")


def _rebind_closures(model: nn.Module, memo: dict[int, object]) -> None:
    """Point closures such as `lambda x: self.fc(x)` at the copy, which `deepcopy` does not."""

    def rebound(cell: types.CellType) -> types.CellType:
        try:
            inside = cell.cell_contents
        except ValueError:  # an empty cell
            return cell
        ours = isinstance(inside, nn.Module | Tensor) and id(inside) in memo
        return types.CellType(memo[id(inside)]) if ours else cell

    for module in model.modules():
        for name, old in list(vars(module).items()):
            if isinstance(old, types.FunctionType) and old.__closure__:
                cells = tuple(map(rebound, old.__closure__))
                new = types.FunctionType(
                    old.__code__, old.__globals__, name, old.__defaults__, cells
                )
                new.__kwdefaults__ = old.__kwdefaults__
                vars(module)[name] = new


def _copy(model: nn.Module, tensor_for: Callable[[Tensor], Tensor]) -> nn.Module:
    held = {id(tensor): tensor for tensor in held_tensors(model)}
    memo: dict[int, object] = {key: tensor_for(tensor) for key, tensor in held.items()}
    for module in reversed(list(model.modules())):
        if wrapped := _wrapped(module):
            memo[id(module)] = Wrapper(wrapped[0], copy.deepcopy(wrapped[1], memo))
    copied = copy.deepcopy(model, memo)
    _rebind_closures(copied, memo)
    return copied


def is_lent(tensor: Tensor) -> bool:
    """Whether a private copy of its model reads this tensor in place."""
    is_plain = type(tensor) is nn.Parameter and not tensor.is_inference()
    return is_plain and tensor.dtype == torch.float32 and tensor.numel() >= borrowing.LARGE


def _float32(tensor: Tensor) -> Tensor:
    if is_lent(tensor):
        return borrowing.borrowed(tensor)
    dtype = torch.float32 if tensor.is_floating_point() else tensor.dtype
    values = tensor.detach().to(dtype, copy=True)
    return nn.Parameter(values, False) if isinstance(tensor, nn.Parameter) else values


def private_copy(model: nn.Module, source: str) -> nn.Module:
    """Copy `model` to float32 and eval mode, without DataParallel or torch.compile."""
    try:
        copied = _copy(model, _float32)
    except Exception as error:  # any attribute of the user's may refuse
        raise InputError(
            f"{source}: the model cannot be copied ({type(error).__name__}: {error}). "
            "Remove that attribute, so that copy.deepcopy(model) works."
        ) from error
    with Plain(in_float32=False):  # `eval` may write to weights, as when it merges an adapter
        copied.eval()
    for module in copied.modules():
        vars(module).pop("_compiled_call_impl", None)  # left by `module.compile()`
    return copied


def twin(model: nn.Module) -> nn.Module:
    """Copy a model but share its tensors. Each thread needs one: `forward` may set attributes."""
    return _copy(model, lambda tensor: tensor)


def borrowing_twin(model: nn.Module) -> nn.Module:
    """Make a `twin` of the user's model. Run it only under a mode that calls `borrowing`."""

    def ours(tensor: Tensor) -> Tensor:
        is_weight = type(tensor) is nn.Parameter and not tensor.is_inference()
        return borrowing.borrowed(tensor) if is_weight else tensor.detach().clone()

    return _copy(model, ours)


def _settle_parametrizations(module: nn.Module) -> None:
    # PyTorch's own removal edits the module's class, which the user's model shares.
    names = [name for name, _ in module.get_submodule("parametrizations").named_children()]
    values = {name: getattr(module, name).detach().clone() for name in names}
    module.__class__ = parametrize.type_before_parametrizations(module)
    del module.parametrizations
    for name, value in values.items():
        setattr(module, name, nn.Parameter(value, False))


def _settle_hooks(module: nn.Module) -> None:
    for hook in list(module._forward_pre_hooks.values()):  # noqa: SLF001 (no public list)
        if isinstance(hook, prune.BasePruningMethod):
            name = hook._tensor_name  # noqa: SLF001 (no public name)
            original = getattr(module, f"{name}_orig")  # removal overwrites it, and it may be tied
            setattr(module, f"{name}_orig", nn.Parameter(original.clone(), False))
            prune.remove(module, name)
        elif isinstance(hook, WeightNorm):
            nn.utils.remove_weight_norm(module, hook.name)
        elif isinstance(hook, SpectralNorm):
            nn.utils.remove_spectral_norm(module, hook.name)


def settle(model: nn.Module) -> None:
    """Replace pruned and parametrized weights by their values, which are what is programmed."""
    for module in list(model.modules()):
        if parametrize.is_parametrized(module):
            _settle_parametrizations(module)
        _settle_hooks(module)
    model.requires_grad_(False)


def stored_key(name: str, shape: tuple[int, ...], shapes: dict[str, tuple[int, ...]]) -> str:
    """The key, among a state dict's `shapes`, of the array behind the settled parameter `name`."""
    module, dot, attribute = name.rpartition(".")
    original = f"{module}{dot}parametrizations.{attribute}.original"
    keys = (name, f"{name}_orig", f"{name}_v", original, f"{original}1", f"{original}0")
    return next((key for key in keys if shapes.get(key) == shape), name)
