"""Building a model from a user's Python file and checkpoint, and sending one to workers."""

import hashlib
import importlib
import io
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import cloudpickle

from ..._support._text import read_text
from ...data.seeding import seeded_globally
from ...errors import InputError, suggest
from .backend import nn
from .checkpoints import load_weights


@contextmanager
def _beside(path: Path) -> Iterator[None]:
    """Let the file import its neighbours, as when Python runs it."""
    sys.path.insert(0, str(path.parent))
    importlib.invalidate_caches()
    before = set(sys.modules)
    try:
        yield
    finally:
        sys.path.remove(str(path.parent))
        # Forget the neighbours: another model's may have the same names, or the user may edit them.
        for name in set(sys.modules) - before:
            top = path.parent / name.split(".")[0]
            file = Path(vars(sys.modules[name]).get("__file__") or "")
            if file == top.with_suffix(".py") or file.is_relative_to(top):
                del sys.modules[name]


def _guarded(what: str, function: Callable[[], object]) -> object:
    try:
        return function()
    except (Exception, SystemExit) as error:  # the user's own code
        hint = ""
        if isinstance(error, SystemExit):
            hint = " Put its script under `if __name__ == '__main__':`."
        raise InputError(
            f"network.model: {what} raised {type(error).__name__}: {error}.{hint}"
        ) from error


def _run_file(path: Path) -> dict[str, object]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise InputError(f"network.model: cannot read {path}: {error.strerror}.") from None
    code = read_text(path) if b"\0" in raw else raw  # Python itself cannot read UTF-16
    name = f"analog_gsa_model_{hashlib.sha256(bytes(path)).hexdigest()[:12]}"
    module = sys.modules[name] = ModuleType(name)  # dataclasses look their module up
    module.__file__ = str(path)
    _guarded(str(path), lambda: exec(compile(code, path, "exec"), vars(module)))
    return vars(module)


def load_model(builder: str, weights: str | None) -> nn.Module:
    """Call "file.py:function" without arguments, and load the checkpoint `weights` into the result.

    Random numbers are seeded meanwhile, so every process builds the same model.
    """
    file, _, name = builder.rpartition(":")
    if not file or not name.isidentifier():
        raise InputError(
            f"network.model: '{builder}' names no function. Write it as 'net.py:build'."
        )
    path = Path(file).resolve()
    with _beside(path), seeded_globally():
        defined = _run_file(path)
        build = defined.get(name)
        if not callable(build):
            functions = [key for key, value in defined.items() if callable(value)]
            hint = suggest(name, functions) if functions else "Add one that returns the model."
            raise InputError(f"network.model: {path} defines no function '{name}'. {hint}")
        model = build if isinstance(build, nn.Module) else _guarded(f"{builder}()", build)
    if not isinstance(model, nn.Module):
        raise InputError(
            f"network.model: {builder}() returned {type(model).__name__}. Return a torch.nn.Module."
        )
    if weights is not None:
        load_weights(model, Path(weights))
    return model


def _local_modules(model: nn.Module) -> list[ModuleType]:
    """The Python modules of the model's classes that are not installed, which workers may lack."""
    installed = [Path(sysconfig.get_path(key)) for key in ("stdlib", "purelib", "platlib")]
    names = {kind.__module__ for module in model.modules() for kind in type(module).__mro__}
    local = []
    for name in sorted(names - {"__main__"}):
        file = Path(getattr(sys.modules.get(name), "__file__", None) or installed[0])
        if "site-packages" not in file.parts and not any(map(file.is_relative_to, installed)):
            local.append(sys.modules[name])
    return local


class _ModulePickler(cloudpickle.Pickler):
    def reducer_override(self, value: object) -> object:
        if isinstance(value, nn.Module) and nn.utils.parametrize.is_parametrized(value):
            return object.__new__, (type(value),), vars(value)  # PyTorch's own refuses these
        return super().reducer_override(value)


def pack(model: nn.Module) -> bytes:
    """Pickle the model for `unpack` in another process, with the code of the user's classes."""
    registered = cloudpickle.list_registry_pickle_by_value()
    local = [module for module in _local_modules(model) if module.__name__ not in registered]
    failure = None
    for by_value in (local, []):  # code that cannot be sent may still be there to import
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
        try:
            _ModulePickler(file := io.BytesIO()).dump(model)
            return file.getvalue()
        except Exception as error:  # any attribute of the user's may refuse
            failure = error
        finally:
            for module in by_value:
                cloudpickle.unregister_pickle_by_value(module)
    raise InputError(
        f"model: it cannot be sent to workers ({type(failure).__name__}: {failure}). Remove that "
        "attribute, or run without workers."
    )


def unpack(packed: bytes) -> nn.Module:
    """Rebuild what `pack` was given. This runs code, so give it only a run's own bytes."""
    return pickle.loads(packed)
