"""Where a study's method or screen does not suit its devices. See docs/real-devices.md."""

from collections.abc import Sequence

from .._support._durations import DAY
from ..experiment.schema import Experiment
from ..hardware.device import Device
from ..hardware.measured.curve import shape_beyond_normal


def method_cautions(experiment: Experiment, devices: Sequence[Device]) -> list[str]:
    has_stuck = any(device.stuck_on or device.stuck_off for device in devices)
    if not has_stuck and not any(map(_has_heavy_tails, set(devices))):
        return []
    cause = "Stuck devices" if has_stuck else "This device's heavy tails"
    if experiment.method == "gradient":
        return [
            f"{cause} give rare, large errors, and 'method: gradient' carries the slope of small "
            "errors out to them. Its false discovery rate holds, but where the metric levels off "
            "it overstates the indices, and with stuck devices several times over. Use 'method: "
            "binned' for their sizes."
        ]
    cautions = []
    if experiment.screen.sigmas is not None:
        cautions.append(
            f"{cause} leave few samples in the outer bins, so screen.sigmas passes many more inert "
            "weights than with normal errors. Use 'screen: {fdr: 0.05}'."
        )
    if has_stuck:
        cautions.append(
            "With stuck devices, the screens of 'method: binned' also pass some weights that act "
            "only together with others, beyond the stated rate. If the list must hold first-order "
            "effects alone, screen with 'method: gradient'."
        )
    return cautions


def _has_heavy_tails(device: Device) -> bool:
    if not (cells := device.real_cells):
        return False
    running = cells.at((device.drift_days or 0) * DAY or cells.delay)
    shape = shape_beyond_normal(cells.target, running)
    return shape is not None and shape[1] > 1
