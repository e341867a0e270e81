"""What a chip's folder remembers: the contents of chip.h5."""

import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ..errors import InputError
from ..experiment.schema import VerifySection
from .hdf5 import load_tree, save_tree
from .plan import StoredPlan
from .records import digest_of_arrays, plain, rebuild

CHIP, CHIP_FORMAT = "chip.h5", 1
PROGRAMMING = "programming"


@dataclass(frozen=True, eq=False)
class WorkOrder:
    """What a laboratory is asked to do in one go: to write, and then to multiply or to read."""

    cells: np.ndarray
    """The weights (n,) to write. Those that a driver writes are in its log instead."""
    targets: np.ndarray
    """(devices, n), as shares of Gmax."""
    precise: np.ndarray
    """Which of those cells are written precisely, (n,)."""
    probes: list[np.ndarray] | None = None
    """The inputs to multiply in each layer, (k, rows)."""
    reads: np.ndarray | None = None
    """The weights to read."""

    @property
    def has_question(self) -> bool:
        return self.probes is not None or (self.reads is not None and len(self.reads) > 0)


@dataclass(frozen=True, eq=False)
class Answers:
    siemens: np.ndarray
    """(values, lines of the template): one product, or each device's conductance."""
    file: str
    """The name of the file that they came from, which is empty if a driver gave them."""
    sha256: str
    """The hash of that file."""


@dataclass(frozen=True, eq=False)
class ChipStep:
    """An order that has been handed out."""

    name: str
    """It begins the names of its files."""
    ticket: int
    """A number on every line of its tables, made from the format, the plan, the chip and `name`."""
    order: WorkOrder
    answers: Answers | None = None
    """They are set once the procedure has accepted them."""
    doubtful: Answers | None = None
    """An earlier take, which gave warnings."""
    is_written: bool = False
    """Whether its cells are known to be on the chip, although it has no answers."""
    settings: VerifySection | None = None
    """The settings that it was handed out with, if the job's have changed since."""

    @property
    def answers_stem(self) -> str:
        """The name of the file to fill in, without its ending."""
        return f"{self.name}-{'products' if self.order.reads is None else 'reads'}"


@dataclass(frozen=True, eq=False)
class Job:
    """The programming of a chip, or one later calibration."""

    name: str
    settings: VerifySection
    cells: int
    """How many cells are written precisely."""
    steps: list[ChipStep]
    gain_error: Literal["reader", "chip"] | None = None
    done: bool = False

    def step_name(self, position: int) -> str:
        return f"round-{position + 1}" if self.name == PROGRAMMING else self.name


@dataclass(frozen=True, eq=False)
class ChipRecord:
    chip_format: int
    plan: str
    """The plan's hash, from `plan_identity`."""
    chip: str
    """A random name, which tells this chip's answers from those of another with the same plan."""
    jobs: list[Job]

    @classmethod
    def load(cls, path: Path) -> "ChipRecord":
        stored = load_tree(path)
        if stored.get("chip_format", CHIP_FORMAT) != CHIP_FORMAT:
            raise InputError(
                f"{path} has format {stored['chip_format']}, and this version of analog-gsa reads "
                f"format {CHIP_FORMAT}. Go on with the version that began it."
            )
        return rebuild(cls, stored, path)

    def save(self, path: Path) -> None:
        save_tree(path, plain(self))

    def ticket_for(self, step: str) -> int:
        """Return a step's ticket. It has six digits, which spreadsheets and float32 keep."""
        digest = hashlib.sha256(f"{self.chip_format} {self.plan} {self.chip} {step}".encode())
        return 100_000 + int(digest.hexdigest(), 16) % 900_000


def plan_identity(plan: StoredPlan) -> str:
    """A hash of all that the plan's targets and probes follow from."""
    if plan.identity:
        return plan.identity
    arrays = [plan.order, plan.errors.mean, plan.errors.variance]
    for mapped in plan.layout.mapped:
        arrays += [mapped.layer.weights, mapped.row_gain, mapped.column_gain / mapped.g_max]
    arrays += [plan.factors.values] if plan.factors else []
    arrays += [inputs.vectors for inputs in plan.inputs or ()]
    for rounds in plan.rounds or ():
        arrays += [rounds.round_of_row, *rounds.directions, *rounds.fishers]
    return digest_of_arrays(arrays)
