"""Every core, by the name that run folders store."""

from .balanced import Balanced
from .bit_sliced import BitSliced
from .core import Core
from .offset import Offset
from .two_sided import TwoSided


class _Cores(dict[str, Core]):
    """It lists the cores without parameters. The others have theirs in their names."""

    def __missing__(self, name: str) -> Core:
        if core := BitSliced.named(name):
            return core
        raise KeyError(name)


CORES = _Cores({Balanced.name: Balanced(), TwoSided.name: TwoSided(), Offset.name: Offset()})


def core_named(name: str) -> Core:
    """The core whose `name` this is. KeyError if there is none."""
    return CORES[name]
