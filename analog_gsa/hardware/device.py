"""Device settings, under CrossSim's names. docs/devices.md explains each."""

from typing import Literal, Self

from pydantic import Field, InstanceOf, ValidationInfo, field_validator, model_validator

from .._support._durations import Days, Seconds
from .._support._settings import File, Number, Section, Whole
from .installation import has_device_class
from .measured.curve import MeasuredCurve
from .measured.resampled import RealCells
from .measured.table_keys import TableKeys
from .pcm import FULL_SCALE
from .stuck import DefectMap

CROSSSIM_NAMES = {
    "SONOS": "SONOS",
    "state-independent": "NormalIndependentDevice",
    "proportional": "NormalProportionalDevice",
}
"""The built-in error models, and what CrossSim calls them."""

MEASURED, PCM = "measured", "PCM"
BUILTIN_MODELS = (*CROSSSIM_NAMES, MEASURED, PCM)
_OF_A_TABLE = ("errors", "table", "read_delay")
"""Keys that only a measured device takes."""

DEFAULTS: dict[str, object] = {
    "model": "SONOS",
    "Rmin": 62_500.0,
    "Rmax": 6.25e11,
    "Vread": 0.1,
    "cell_bits": 7,
    "clip_conductance": True,
    "infinite_on_off_ratio": False,
}

FITTED_RANGES = {
    "PCMJoshi": {"Rmin": 40_000.0, "Rmax": 4e6},  # 0.25 to 25 µS
    "RRAMMilo": {"Rmin": 1 / 225e-6, "Rmax": 20_000.0},  # 50 to 225 µS
    "RRAMWan": {"Rmin": 1 / 39e-6, "Rmax": 1e6},  # 1 to 39 µS
}
"""Ohms. CrossSim's measured devices take these in place of the defaults, which are SONOS's."""

CIRCUIT_KEYS = ("adc_bits", "dac_bits", "read_noise", "parasitics")
"""Settings that act while the network runs, and so need `inference: crosssim`."""

SONOS_LIMIT_NA = 3200.0
MOST_WEIGHT_BITS = 22
"""Beyond this, float32 loses the last bits of a bit-sliced weight."""


def _canonical(model: str) -> str:
    for ours, theirs in CROSSSIM_NAMES.items():
        if model.lower().replace("_", "-") in (ours.lower(), theirs.lower()):
            return ours
    return MEASURED if model.lower() == MEASURED else model


def is_our_pcm(model: object) -> bool:
    """A CrossSim device of the user's own keeps its name, even if that is PCM."""
    return model == PCM and not has_device_class(PCM)


def _defaults(model: object, core: object) -> dict[str, object]:
    defaults = DEFAULTS | FITTED_RANGES.get(str(model), {})
    if str(model).lower() == MEASURED:  # its table gives the range, and has reads beyond it
        defaults |= {"Rmin": None, "Rmax": None, "clip_conductance": False}
    if is_our_pcm(model):
        defaults |= {"Rmin": 40_000.0, "clip_conductance": False}
    if core == "bit-sliced":  # the slices set the levels
        defaults["cell_bits"] = 0
    return defaults


class ReadNoise(Section):
    model: str
    alpha: Number | None = Field(None, ge=0)

    _name = field_validator("model")(_canonical)


class Parasitics(Section):
    """Wire resistance between neighbouring cells, in ohms."""

    Rp_row: Number = Field(0, ge=0)
    Rp_col: Number = Field(0, ge=0)


class DeviceKeys(Section):
    """Device settings, any of which may be left unsaid."""

    model: str | None = None
    alpha: Number | None = Field(None, ge=0)
    Rmin: Number | None = Field(None, gt=0)
    Rmax: Number | None = Field(None, gt=0)
    Vread: Number | None = Field(None, gt=0)
    cell_bits: Whole | None = Field(None, ge=0, le=20)
    clip_conductance: bool | None = None
    infinite_on_off_ratio: bool | None = None
    drift_days: Days | None = Field(None, ge=0)
    adc_bits: Whole | None = Field(None, ge=0, le=24)
    dac_bits: Whole | None = Field(None, ge=0, le=24)
    read_noise: ReadNoise | None = None
    parasitics: Parasitics | None = None
    crosssim_json: File | None = None
    scaling: Literal["layer", "column", "fitted"] | None = None
    row_scaling: bool | None = None
    calibration: Literal["none", "offset", "gain"] | None = None
    weight_percentile: Number | None = Field(None, le=100)
    core: Literal["balanced", "offset", "bit-sliced"] | None = None
    slices: Whole | None = Field(None, ge=2, le=MOST_WEIGHT_BITS)
    slice_style: Literal["balanced", "offset"] | None = None
    weight_bits: Whole | None = Field(None, ge=2, le=MOST_WEIGHT_BITS)
    offset: Literal["digital", "unit-column"] | None = None
    rows_max: Whole | None = Field(None, ge=0)
    cols_max: Whole | None = Field(None, ge=0)
    measurements: File | None = None
    table: TableKeys | None = None
    errors: Literal["normal", "resampled"] | None = None
    read_delay: Seconds | None = Field(None, ge=0)
    stuck_on: Number | None = Field(None, ge=0)
    stuck_off: Number | None = Field(None, ge=0)
    defects: File | None = None

    @field_validator("model")
    @classmethod
    def _name(cls, model: str | None) -> str | None:
        return model and _canonical(model)

    @field_validator("adc_bits", "dac_bits")
    @classmethod
    def _has_levels(cls, bits: int | None) -> int | None:
        if bits == 1:
            raise ValueError("one bit holds only a sign. Use 2 or more, or 0 for no converter")
        return bits

    @field_validator("weight_percentile")
    @classmethod
    def _in_percent(cls, percentile: float | None) -> float | None:
        if percentile is not None and percentile <= 1:
            meant = 100 * percentile if percentile > 0.01 else 99.9
            raise ValueError(f"this is in percent, above 1 and up to 100. Write {meant:g}, say")
        return percentile


class Device(DeviceKeys):
    """Complete settings: what is unsaid comes from `crosssim_json` if given, else the defaults."""

    curve: MeasuredCurve | None = None
    """Fitted to `measurements` when a study is loaded, and stored with the run's devices."""
    # These two are read from `measurements` and `defects`, and are too large to store with a run.
    real_cells: InstanceOf[RealCells] | None = Field(None, exclude=True, repr=False)
    defect_map: InstanceOf[DefectMap] | None = Field(None, exclude=True, repr=False)

    @field_validator("curve", mode="before")
    @classmethod
    def _not_typed(cls, curve: object, info: ValidationInfo) -> object:
        if info.context and curve is not None:
            raise ValueError("a curve is fitted, not typed. Name a table under 'measurements'")
        return curve

    @model_validator(mode="before")
    @classmethod
    def _fill(cls, given: object) -> object:
        if isinstance(given, dict) and not given.get("crosssim_json"):
            defaults = _defaults(given.get("model"), given.get("core"))
            return given | {key: defaults[key] for key in defaults if given.get(key) is None}
        return given

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.Rmin and self.Rmax and self.Rmin >= self.Rmax:
            raise ValueError(f"Rmin ({self.Rmin:g}) must be below Rmax ({self.Rmax:g})")
        if self.model in ("state-independent", "proportional") and self.alpha is None:
            raise ValueError(f"the {self.model} model needs alpha, such as 'alpha: 0.025'")
        if self.model == MEASURED and not self.measurements:
            raise ValueError("the measured model needs a table, such as 'measurements: reads.csv'")
        if self.model == MEASURED and self.alpha is not None:
            raise ValueError("the measured model takes no alpha. Remove alpha")
        if self.measurements and self.model != MEASURED:
            raise ValueError("measurements are used only with 'model: measured'. Add that")
        if self.model == "SONOS":
            if self.alpha is not None:
                raise ValueError("SONOS has a measured error and takes no alpha. Remove alpha")
            if self.Rmin and self.Vread and self.Vread / self.Rmin * 1e9 > SONOS_LIMIT_NA:
                raise ValueError(
                    f"Vread / Rmin is {self.Vread / self.Rmin * 1e9:,.0f} nA, and the SONOS fit "
                    f"holds to {SONOS_LIMIT_NA:,.0f} nA. Raise Rmin or lower Vread"
                )
        return self

    @model_validator(mode="after")
    def _real_devices_consistent(self) -> Self:
        for key in _OF_A_TABLE:
            if getattr(self, key) is not None and self.model != MEASURED:
                raise ValueError(f"{key} is used only with 'model: measured'. Remove it")
        if self.model == MEASURED and self.drift_days and self.errors != "resampled":
            raise ValueError(
                "with drift_days, a measured device follows the paths of the table's own cells. "
                "Add 'errors: resampled'"
            )
        if (stuck := (self.stuck_on or 0) + (self.stuck_off or 0)) >= 1:
            raise ValueError(
                f"stuck_on and stuck_off are shares of the devices, and add up to {stuck:g}. "
                "Write 0.01 for 1%"
            )
        if is_our_pcm(self.model):
            if self.alpha is not None:
                raise ValueError("PCM has a measured error and takes no alpha. Remove alpha")
            if self.Rmin and self.Rmin * FULL_SCALE < 0.99:
                raise ValueError("the PCM fit holds to 25 µS. Raise Rmin to 40000 or more")
        return self

    @property
    def has_own_model(self) -> bool:
        """Whether its errors come from a model of ours, in place of the simulator's."""
        return self.errors == "resampled" or is_our_pcm(self.model)

    @property
    def has_stuck(self) -> bool:
        return bool(self.stuck_on or self.stuck_off or self.defects)

    @property
    def varies_by_itself(self) -> bool:
        """Whether chips differ in a way that the simulator's own error model does not hold."""
        return bool(self.has_own_model or self.stuck_on or self.stuck_off)

    @property
    def has_its_files(self) -> bool:
        """False for settings that come from a run folder and need a file to be read again."""
        lacks_cells = self.errors == "resampled" and not self.real_cells
        return not lacks_cells and not (self.defects and not self.defect_map)

    def overridden(self, keys: DeviceKeys) -> "Device":
        """These settings with a layer's own on top. Its own model or JSON inherits less."""
        overrides = keys.model_dump(exclude_none=True)
        base = {} if keys.crosssim_json else self.model_dump(exclude_none=True)
        if base:
            base |= {"real_cells": self.real_cells, "defect_map": self.defect_map}
        if keys.model not in (None, self.model):
            for key in ("alpha", "measurements", "curve", "real_cells", *_OF_A_TABLE):
                base.pop(key, None)
        if not self.crosssim_json:
            defaults = _defaults(self.model, self.core)
            for key, default in _defaults(keys.model or self.model, keys.core or self.core).items():
                if default != defaults[key] and base.get(key) == defaults[key]:
                    base.pop(key, None)  # it came with the other model or core
        return Device.model_validate(base | overrides)

    def beyond_builtin(self) -> list[str]:
        """The settings that only CrossSim can honour."""
        keys = [key for key in ("crosssim_json", "drift_days", *CIRCUIT_KEYS) if getattr(self, key)]
        if self.has_own_model and self.drift_days:
            keys.remove("drift_days")
        if self.offset == "unit-column":
            keys.append("offset: unit-column")
        if self.model not in (*CROSSSIM_NAMES, MEASURED, None) and not self.has_own_model:
            keys.append(f"model: {self.model}")
        return keys
