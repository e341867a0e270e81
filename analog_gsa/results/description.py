"""What `check` finds out about an experiment, without running it."""

from dataclasses import dataclass

from ..networks.layers import LayerNote
from .summary import DigitalShare


@dataclass(frozen=True)
class Description:
    name: str
    samples: int
    layers: list[LayerNote]
    weights: int
    """The number of analog weights."""
    digital: DigitalShare
    errorless_layers: list[str]
    images: int
    nominal: dict[str, float]
    """Each metric without programming errors."""
    digital_metrics: dict[str, float]
    """Each metric of the model as given, with no mapping and no circuits."""
    simulator: str
    inference: str
    warnings: list[str]
    notes: list[str]
    """Remarks, such as which of the model's outputs a metric reads."""
