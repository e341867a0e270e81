"""From dataclasses to the plain values that files hold, and back.

A field's name is its key in the file, so renaming one changes a stored format. A field whose
default is None is left out while it is None. A new field therefore needs only a default for
older files to keep opening.
"""

import dataclasses
import hashlib
import json
import math
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ..errors import InputError

FORMAT_VERSION = 1
"""Of the files that users read: JSON, CSV, YAML, NumPy and the page. See also `hdf5.py`."""

Tree = dict[str, Any]
"""Nested dictionaries and lists of arrays, numbers and text, on their way to or from a file."""

Record = TypeVar("Record")

_HASHED_AT_ONCE = 2**20


def plain(value: object) -> Any:
    """`value` as dictionaries, lists, arrays, text and numbers. NaN and infinity become None."""
    if isinstance(value, BaseModel):
        return value.model_dump(mode="json", exclude_none=True)
    if dataclasses.is_dataclass(value):
        pairs = ((field, getattr(value, field.name)) for field in dataclasses.fields(value))
        return {f.name: plain(v) for f, v in pairs if v is not None or f.default is not None}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    number = value.item() if isinstance(value, np.generic) else value
    return None if isinstance(number, float) and not math.isfinite(number) else number


def to_json(value: object) -> str:
    return json.dumps(plain(value), indent=2, ensure_ascii=False) + "\n"


@cache
def _adapter(kind: Any) -> TypeAdapter:
    # Within a tuple, because a dataclass itself takes no configuration from outside.
    return TypeAdapter(tuple[kind], config=ConfigDict(arbitrary_types_allowed=True))


def rebuild(kind: type[Record], stored: object, path: Path) -> Record:
    """The dataclass that `plain` turned into `stored`, which was read from `path`."""
    try:
        return _adapter(kind).validate_python((stored,))[0]  # type: ignore[arg-type]
    except ValidationError as error:
        problem = error.errors()[0]
        key = ".".join(map(str, problem["loc"][1:]))
        raise damaged(path, f"{key}: {problem['msg']}") from None


def digest_of_arrays(arrays: Iterable[np.ndarray]) -> str:
    digest = hashlib.sha256()
    for values in map(np.ravel, arrays):
        for start in range(0, len(values), _HASHED_AT_ONCE):
            digest.update(values[start : start + _HASHED_AT_ONCE].astype("<f8").tobytes())
    return digest.hexdigest()[:16]


def damaged(path: Path, cause: object) -> InputError:
    return InputError(
        f"{path} is damaged or was not written by analog-gsa ({cause}). Restore it from a copy, "
        "or start again in a new folder."
    )
