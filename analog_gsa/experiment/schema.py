"""The keys of an experiment file. docs/experiments.md explains each."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BeforeValidator,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from .._support._durations import Days
from .._support._settings import File, Number, Section, Text, Whole, locate
from ..errors import suggest
from ..hardware.device import Device, DeviceKeys

Listed = BeforeValidator(lambda value: value if isinstance(value, list | None) else [value])
"""A single entry may be typed without brackets."""

Settings = dict[str, Any]
"""Keys and values as typed, before they are checked."""

IN_MEMORY = "in memory"
"""Stands where a file's name would, for a model, data set or function given from Python."""


def _name_or_file(
    value: str, info: ValidationInfo, names: tuple[str, ...], suffixes: tuple[str, ...]
) -> str:
    if value in (*names, IN_MEMORY):
        return value
    if Path(value).suffix.lower() not in suffixes:
        kinds = " or ".join(suffixes)
        raise ValueError(
            f"'{value}' is neither bundled nor a {kinds} file. {suggest(value, names)}"
        )
    return locate(value, info)


def _file_and_function(value: str, info: ValidationInfo, example: str) -> str:
    path, _, name = value.rpartition(":")
    if path == IN_MEMORY:
        return value
    if not path or not name.isidentifier():
        raise ValueError(f"name the file and the function, as in '{example}'")
    return f"{locate(path, info)}:{name}"


def _folder(value: str, info: ValidationInfo) -> str | None:
    """The absolute path of the folder that `value` names, if it names one."""
    if not info.context:  # read back from a run folder, where it is absolute already
        return value if Path(value).is_absolute() else None
    for typed in (value, value.replace("\\", "/")):
        if value and (path := info.context["folder"] / Path(typed).expanduser()).is_dir():
            return str(path.resolve())
    return None


_BUNDLED_MODELS, _KERAS_SUFFIXES = ("satellite", "resnet14"), (".keras", ".h5", ".hdf5")


class NetworkSection(Section):
    model: str
    weights: File | None = None
    tokenizer: str | None = None
    digital: Annotated[list[Text], Listed] = []
    fold_batch_norm: bool = True

    @field_validator("model")
    @classmethod
    def _model(cls, value: str, info: ValidationInfo) -> str:
        suffix = Path(value).suffix.lower()
        if suffix == ".py" or ".py:" in value.lower():
            return _file_and_function(value, info, "net.py:build")
        if suffix in (".pth", ".pt", ".safetensors"):
            raise ValueError(
                "a PyTorch model is a function that builds it, and its weights, as in "
                f"'network: {{model: net.py:build, weights: {value}}}'"
            )
        if value not in (*_BUNDLED_MODELS, IN_MEMORY) and suffix not in _KERAS_SUFFIXES:
            if folder := _folder(value, info):
                return folder
            if "/" in value:
                raise ValueError(
                    f"'{value}' is neither a {' or '.join(_KERAS_SUFFIXES)} file nor a folder. "
                    "Nothing is downloaded: save a transformers model with save_pretrained, and "
                    "name its folder, relative to the experiment file"
                )
        return _name_or_file(value, info, _BUNDLED_MODELS, _KERAS_SUFFIXES)

    @field_validator("tokenizer")
    @classmethod
    def _tokenizer(cls, value: str | None, info: ValidationInfo) -> str | None:
        if value is None or (value := _folder(value, info)):
            return value
        raise ValueError("there is no such folder. Name one that save_pretrained wrote")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.weights and not self.is_built_by_function:
            raise ValueError("weights is only for a model such as 'net.py:build'. Remove it")
        return self

    @property
    def is_built_by_function(self) -> bool:
        return self.model.rpartition(":")[0].lower().endswith(".py")

    @property
    def is_folder(self) -> bool:
        """Whether `model` is a folder that the transformers library saved."""
        path = Path(self.model)
        is_file = self.is_built_by_function or path.suffix.lower() in _KERAS_SUFFIXES
        return path.is_absolute() and not is_file


_Operand = int | float | list[int | float] | str | None


class PreprocessStep(Section):
    subtract: _Operand = None
    divide: _Operand = None
    multiply: _Operand = None

    @field_validator("*", mode="before")
    @classmethod
    def _operand(cls, value: object, info: ValidationInfo) -> object:
        if isinstance(value, str) and value.endswith(".npy"):
            return locate(value, info)
        numbers = value if isinstance(value, list) else [value]
        if not numbers or any(type(number) not in (int, float) for number in numbers):
            raise ValueError("expected a number, a list with one per channel, or a .npy file")
        if info.field_name == "divide" and 0 in numbers:
            raise ValueError("cannot divide by 0")
        return value

    @model_validator(mode="after")
    def _single(self) -> Self:
        if len(self.model_fields_set) != 1:
            raise ValueError("give one of subtract, divide and multiply per step, after a dash")
        return self


class DataSection(Section):
    source: str
    labels: File | None = None
    images_key: Text | list[Text] | None = None
    labels_key: Text | None = None
    count: Whole | None = Field(None, ge=1)
    shuffle: bool = False
    subset: Whole | None = Field(None, ge=2)
    seed: Whole | None = Field(None, ge=0)
    preprocess: Annotated[list[PreprocessStep] | None, Listed] = None
    max_tokens: Whole | None = Field(None, ge=2)

    @field_validator("source")
    @classmethod
    def _source(cls, value: str, info: ValidationInfo) -> str:
        return _name_or_file(value, info, ("satellite", "cifar10"), (".npz", ".npy", ".txt"))

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        files = [key for key in ("labels", "images_key", "labels_key") if getattr(self, key)]
        if files and self.source in ("satellite", "cifar10", IN_MEMORY):
            raise ValueError(f"{files[0]} has no effect on the {self.source} images. Remove it")
        if files and self.source.lower().endswith(".txt"):
            raise ValueError(f"{files[0]} has no effect on a text file. Remove it")
        if self.shuffle and self.source == "satellite":
            raise ValueError("shuffle has no effect on the satellite scenes. Remove it")
        if self.seed is not None and self.source != "satellite" and not self.shuffle:
            raise ValueError(
                "seed here only picks the satellite scenes, or the order under 'shuffle: true'. "
                "Move it to the top level"
            )
        return self


_METRIC_KEYS = {
    "accuracy": ("output", "class_axis"),
    "top_k": ("output", "class_axis", "k"),
    "cross_entropy": ("output", "class_axis"),
    "perplexity": ("output", "class_axis"),
    "divergence": ("output", "class_axis"),
    "cosine": ("output",),
    "mean_output": ("output",),
    "mean_squared_error": ("output",),
    "function": ("function", "differentiable"),
}


class MetricSection(Section):
    kind: Literal[
        "accuracy",
        "top_k",
        "cross_entropy",
        "perplexity",
        "divergence",
        "cosine",
        "mean_output",
        "mean_squared_error",
        "function",
    ]
    name: Text | None = Field(None, min_length=1)
    output: int | str | None = None
    class_axis: Literal["first", "last", "none"] | None = None
    k: Whole | None = Field(None, ge=1)
    function: str | None = None
    differentiable: bool | None = None

    @model_validator(mode="before")
    @classmethod
    def _short(cls, value: object) -> object:
        if isinstance(value, dict) and "function" in value:
            return {"kind": "function", **value}
        return {"kind": value} if isinstance(value, str) else value

    @field_validator("output", mode="before")
    @classmethod
    def _name_or_number(cls, value: object) -> int | str | None:
        if value is None:
            return None
        text = str(value).strip()
        if whole := re.fullmatch(r"\+?(\d+)(\.0*)?", text):
            return int(whole[1])
        if not isinstance(value, str) or not text or re.fullmatch(r"-\d+", text):
            raise ValueError(f"got {value!r}. Give an output's name, or a whole number from 0 on")
        return text

    @field_validator("function")
    @classmethod
    def _function(cls, value: str, info: ValidationInfo) -> str:
        return _file_and_function(value, info, "metrics.py:margin")

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for key in ("output", "class_axis", "k", "function", "differentiable"):
            if getattr(self, key) is not None and key not in _METRIC_KEYS.get(self.kind, ()):
                raise ValueError(f"{key} has no effect on {self.kind}. Remove it")
        if self.kind == "function" and not self.function:
            raise ValueError("add 'function: FILE.py:NAME'")
        return self

    @property
    def is_by_class(self) -> bool:
        return self.kind in ("accuracy", "top_k", "cross_entropy", "perplexity")

    @property
    def has_better_direction(self) -> bool:
        """Whether a higher or a lower value is known to be better."""
        return self.kind not in ("mean_output", "function")

    @property
    def takes_any_length(self) -> bool:
        """Whether it is the same with less padding. Others read all outputs flattened."""
        if self.kind == "mean_output":
            return not isinstance(self.output, int)
        return self.kind not in ("function", "mean_squared_error") and self.class_axis != "first"

    @property
    def label(self) -> str:
        usual = f"top_{self.k or 5}" if self.kind == "top_k" else self.kind
        return self.name or (self.function or usual).rpartition(":")[2]


class EstimatorSection(Section):
    bins: Whole = Field(50, ge=2, le=10_000)
    partition: Literal["equidistant", "quantile", "kde", "adaptive"] = "equidistant"
    initial_samples: Whole = Field(500, ge=2)


class ScreenSection(Section):
    sigmas: Number | None = Field(None, ge=0)
    fdr: Number | None = Field(None, gt=0, lt=1)
    min_index: Number | None = Field(None, ge=0, le=1)
    top: Whole | None = Field(None, ge=1)
    variance_share: Number | None = Field(None, gt=0, le=1)

    @model_validator(mode="after")
    def _one_rule(self) -> Self:
        if self.sigmas is not None and self.fdr is not None:
            raise ValueError("give sigmas or fdr, not both")
        return self


class GradientSection(Section):
    temperature: Number = Field(0.5, gt=0)
    check_samples: Whole = Field(200, ge=20)


MOST_REPEATS = 10_000
_NOISE_WANTED = 0.25
"""By default a probe is repeated until its read noise is at most this share of the errors."""


class VerifySection(Section):
    samples: Whole = Field(40, ge=5)
    factor: Number = Field(10.0, ge=1)
    tolerance: Number | None = Field(None, gt=0, lt=1)
    tries: Whole = Field(50, ge=1, le=10_000)
    read_noise: Number = Field(0.1, ge=0)
    relaxation: Number = Field(0.0, ge=0, lt=1)
    read_cost: Number = Field(1.0, ge=0)
    # These are None until they are given, so that older folders keep their contents.
    adc_bits: Whole | None = Field(None, ge=0, le=24)
    dac_bits: Whole | None = Field(None, ge=0, le=24)
    adc_range: Number | None = Field(None, gt=0)
    unsigned_inputs: bool | None = None
    corrections: Literal["gain", "offset", "none"] | None = None
    repeats: Whole | None = Field(None, ge=1, le=MOST_REPEATS)
    write_time: Number | None = Field(None, gt=0)
    read_time: Number | None = Field(None, ge=0)
    product_time: Number | None = Field(None, ge=0)
    ages: list[Annotated[Days, Field(ge=0)]] | None = Field(None, max_length=50)

    @field_validator("ages", mode="before")
    @classmethod
    def _listed_ages(cls, ages: object) -> object:
        """As on the command line, they may be one text, with commas between them."""
        if isinstance(ages, str):
            return [] if ages.strip().lower() == "none" else ages.split(",")
        return ages if isinstance(ages, list | tuple | None) else [ages]

    @field_validator("ages")
    @classmethod
    def _rising(cls, ages: list[float] | None) -> list[float] | None:
        return ages and sorted(set(ages))

    @field_validator("adc_bits", "dac_bits")
    @classmethod
    def _more_than_a_sign(cls, bits: int | None) -> int | None:
        if bits == 1:
            raise ValueError("one bit holds only a sign. Use 2 or more, or 0 for no converter")
        return bits

    @model_validator(mode="after")
    def _one_model_of_precision(self) -> Self:
        defaults = type(self).model_fields
        if self.tolerance is not None and self.factor != defaults["factor"].default:
            raise ValueError("give factor or tolerance, not both")
        if self.tolerance is None and self.tries != defaults["tries"].default:
            raise ValueError("tries limits write-verify, so it needs tolerance. Give that too")
        if self.read_time is not None and self.read_cost != defaults["read_cost"].default:
            raise ValueError("give read_cost or read_time, not both")
        return self

    @property
    def repeats_needed(self) -> int:
        return max(1, math.ceil((self.read_noise / _NOISE_WANTED) ** 2))

    def precision_keys(self) -> dict[str, int | float | bool | str]:
        """The keys in force that describe writing and reading."""
        unused = {"tolerance", "tries"} if self.tolerance is None else {"factor"}
        return self.model_dump(exclude={"samples", "ages", *unused}, exclude_none=True)


class PlanSection(Section):
    """The calibration examples, and the rounds and probes of a plan."""

    source: File | None = None
    images_key: Text | list[Text] | None = None
    count: Whole = Field(2000, ge=10)
    rounds: Whole | None = Field(None, ge=1, le=20)
    probes: Whole | None = Field(None, ge=1, le=1024)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.images_key and not self.source:
            raise ValueError("images_key needs source, the file that holds that array")
        return self


class ExplainSection(Section):
    samples: Whole = Field(240, ge=10)
    subset: Whole = Field(96, ge=2)
    remedy_samples: Whole = Field(40, ge=5)


class Analysis(Section):
    """The keys that `analyze` shares with an experiment."""

    name: Text = Field(min_length=1)
    description: Text = ""
    estimator: EstimatorSection = Field(default_factory=lambda: EstimatorSection.model_validate({}))
    screen: ScreenSection = Field(default_factory=lambda: ScreenSection.model_validate({}))

    def settings(self) -> Settings:
        """Plain values, from which `model_validate` rebuilds this."""
        return self.model_dump(mode="json", exclude_none=True)


class Experiment(Analysis):
    network: NetworkSection
    data: DataSection
    device: Device = Field(default_factory=lambda: Device.model_validate({}))
    layers: dict[Text, DeviceKeys] = {}
    metrics: Annotated[list[MetricSection], Listed] = Field(
        default_factory=lambda: [MetricSection.model_validate("accuracy")], min_length=1
    )
    simulator: Literal["auto", "crosssim", "builtin"] = "auto"
    inference: Literal["auto", "tensorflow", "torch", "crosssim"] = "auto"
    method: Literal["binned", "gradient"] = "binned"
    samples: Whole = Field(10_000, ge=2, le=10**9)
    seed: Whole = Field(0, ge=0)
    gradient: GradientSection = Field(default_factory=lambda: GradientSection.model_validate({}))
    verify: VerifySection = Field(default_factory=lambda: VerifySection.model_validate({}))
    plan: PlanSection = Field(default_factory=lambda: PlanSection.model_validate({}))
    explain: ExplainSection = Field(default_factory=lambda: ExplainSection.model_validate({}))
    tables: Literal["csv", "parquet"] = "csv"
    batch_size: Whole = Field(500, ge=1)
    snapshot_every: Whole | None = Field(None, ge=10)
    checkpoint_seconds: Number = Field(60.0, ge=0)

    @field_validator("layers")
    @classmethod
    def _layers(cls, layers: dict[str, DeviceKeys], info: ValidationInfo) -> dict[str, DeviceKeys]:
        for name, keys in layers.items() if "device" in info.data else ():
            try:
                info.data["device"].overridden(keys)
            except ValidationError as error:
                reason = error.errors()[0]["msg"].removeprefix("Value error, ")
                raise ValueError(f"for layer '{name}', {reason}") from None
        return layers

    @field_validator("metrics")
    @classmethod
    def _distinct(cls, metrics: list[MetricSection]) -> list[MetricSection]:
        labels = [metric.label for metric in metrics]
        if twice := [label for label in labels if labels.count(label) > 1]:
            raise ValueError(f"two metrics are called '{twice[0]}'. Give each its own 'name'")
        return metrics

    @field_validator("method")
    @classmethod
    def _gradients_valid(cls, method: str, info: ValidationInfo) -> str:
        plain = [m for m in info.data.get("metrics", []) if m.function and not m.differentiable]
        if method == "gradient" and info.data.get("inference") == "crosssim":
            raise ValueError("'inference: crosssim' has no gradients. Use 'method: binned'")
        if method == "gradient" and plain:
            raise ValueError(
                f"the metric '{plain[0].label}' has no gradient. Use 'method: binned', or write "
                "it for tensors (keras.ops or torch) and set 'differentiable: true'"
            )
        return method
