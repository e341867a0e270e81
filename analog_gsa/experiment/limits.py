"""Values that no study can mean, and that would run without end or overflow.

They are refused when they are given. A run folder that holds one still opens.
"""

from collections.abc import Iterator

from pydantic import BaseModel

from .schema import MOST_REPEATS, VerifySection

_REALIZATIONS = (0, 10**6, "A few hundred are usually enough")
_DAYS = (0, 10**7, "A number is in days; or give a unit, as in 1h or 10y")
_COST = (0, 1e15, "Use a larger unit")
_MOST_NOISE = 1e4
MOST_WORKERS = 1024
"""The most local workers. Each is a process with its own copy of the network."""

_LIMITS: dict[str, tuple[float, float, str]] = {
    "verify.samples": _REALIZATIONS,
    "explain.samples": _REALIZATIONS,
    "remedy_samples": _REALIZATIONS,
    "check_samples": _REALIZATIONS,
    "ages": _DAYS,
    "drift_days": _DAYS,
    "read_cost": _COST,
    "read_time": _COST,
    "write_time": (1e-15, 1e15, "Use another unit"),
    "product_time": _COST,
    "Rmin": (1e-3, 1e30, "It is in ohms"),
    "Rmax": (1e-3, 1e300, "It is in ohms"),
    "Rp_row": (0, 1e9, "It is in ohms"),
    "Rp_col": (0, 1e9, "It is in ohms"),
    "Vread": (1e-6, 1e3, "It is in volts"),
    "alpha": (0, 100, "It is a share: write 0.025 for 2.5%"),
    "factor": (0, 1e15, "A million already leaves no error"),
    "read_noise": (0, _MOST_NOISE, "It is a multiple of the programming error, such as 0.1"),
    "adc_range": (0.01, 1e9, "It is in multiples of the largest conductance, not in siemens"),
    "temperature": (1e-9, 1e9, "The default is 0.5"),
}
"""By the end of a dotted key: the least and the largest value, and a hint."""


def absurd_values(section: BaseModel, path: str = "") -> Iterator[tuple[str, str]]:
    """Each dotted key of `section` that is beyond its limits, with the reason."""
    for name, value in section:
        key = f"{path}{name}"
        limits = _LIMITS.get(key) or _LIMITS.get(name)
        for label, item in value.items() if isinstance(value, dict) else [(None, value)]:
            if isinstance(item, BaseModel):
                yield from absurd_values(item, f"{key}." if label is None else f"{key}.{label}.")
        for number in value if isinstance(value, list) else [value]:
            if limits and isinstance(number, int | float) and not limits[0] <= number <= limits[1]:
                bound = (
                    f"at least {limits[0]:g}" if number < limits[0] else f"at most {limits[1]:g}"
                )
                yield key, f"got {number!r}, but it should be {bound}. {limits[2]}."
    if not isinstance(section, VerifySection) or section.read_noise > _MOST_NOISE:
        return
    if not section.repeats and section.repeats_needed > MOST_REPEATS:
        yield (
            f"{path}read_noise",
            f"{section.read_noise:g} times the programming error would take "
            f"{section.repeats_needed:,} repeats of each product, and the most is "
            f"{MOST_REPEATS:,}. Check that it is a multiple, such as 0.1, or give repeats.",
        )
