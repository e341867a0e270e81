"""YAML as people type it, with the line of every key."""

import re

import yaml

from ..errors import InputError

Lines = dict[str, int]
"""Line numbers by dotted key."""

Typed = None | bool | int | float | str | list["Typed"] | dict[str, "Typed"]
"""Whatever YAML can hold."""

_WHOLE = re.compile(r"[-+]?\d+(_\d+)*")
_REAL = re.compile(r"[-+]?(\d+(_\d+)*\.?\d*|\.\d+)([eE][-+]?\d+)?")
_WORDS = {"true": True, "false": False, "null": None, "~": None, "": None}
_LOOKALIKES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2212": "-", "\u200b": None})
_MOST_KEYS = 100_000


def _scalar(node: yaml.ScalarNode) -> Typed:
    """As in YAML 1.2: `5e4` is a number, `010` is ten, and `no` and `1:30` are text."""
    if node.style:
        return node.value
    if _WHOLE.fullmatch(node.value):
        return int(node.value)
    if _REAL.fullmatch(node.value):
        return float(node.value)
    return _WORDS.get(node.value.lower(), node.value)


def _build(node: yaml.Node, path: tuple[str, ...], lines: Lines, source: str) -> Typed:
    where = f"{source}, line {node.start_mark.line + 1}"
    if len(path) > 20 or len(lines) > _MOST_KEYS:
        raise InputError(f"{where}: this nests or repeats without end. Remove the alias.")
    if not node.tag.startswith("tag:yaml.org,2002:") or "python" in node.tag:
        raise InputError(f"{where}: the tag {node.tag} is not supported. Give a plain value.")
    if isinstance(node, yaml.ScalarNode):
        return _scalar(node)
    listed = isinstance(node, yaml.SequenceNode)
    entries: dict[str, Typed] = {}
    merged: dict[str, Typed] = {}
    for number, item in enumerate(node.value):
        key, value = (item, item) if listed else item
        name, line = str(number if listed else key.value), key.start_mark.line + 1
        if name == "<<" and isinstance(value, yaml.MappingNode):
            inherited = _build(value, (*path, name), lines, source)
            assert isinstance(inherited, dict)
            merged |= inherited
            continue
        dotted = ".".join((*path, name))
        if name in entries:
            raise InputError(
                f"{source}, line {line}: '{dotted}' is already set on line {lines[dotted]}. "
                "Keep one of them."
            )
        lines[dotted] = line
        entries[name] = _build(value, (*path, name), lines, source)
    return list(entries.values()) if listed else merged | entries


def parse(text: str, source: str) -> tuple[Typed, Lines]:
    """The values in `text`. `source` names it in errors."""
    text = re.sub(r"[ \t]+$", "", text.translate(_LOOKALIKES), flags=re.MULTILINE)
    try:
        root = yaml.compose(text, yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line if error.problem_mark else 0
        tabs = "\t" in "".join(text.split("\n")[line : line + 1])
        fix = "Use spaces, not tabs" if tabs else "Check the indentation, colons and quotes there"
        raise InputError(
            f"{source}, line {line + 1}: not valid YAML ({error.problem}). {fix}."
        ) from None
    except (yaml.YAMLError, RecursionError):
        raise InputError(f"{source} is not a YAML text file. Save it as UTF-8 text.") from None
    lines: Lines = {}
    return (None if root is None else _build(root, (), lines, source)), lines
