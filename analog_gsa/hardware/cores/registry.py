"""Every core, by the name that run folders store."""

from .balanced import Balanced
from .core import Core
from .two_sided import TwoSided

CORES: dict[str, Core] = {
    Balanced.name: Balanced(),
    TwoSided.name: TwoSided(),
}
