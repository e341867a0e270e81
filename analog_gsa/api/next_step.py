"""What `Plan.program_by_files` returns."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ..corrections import Corrections

OnDoubt = Literal["retake", "stop", "accept"]
"""What becomes of products or reads that give a warning."""


@dataclass(frozen=True)
class NextStep:
    """What the laboratory is to do now. Each file is None where there is nothing of its kind."""

    name: str
    """Such as "round-2" or "calibration-1"."""
    targets: Path | None
    """The cells to write first. The last step may still have some, beside its corrections."""
    probes: Path | None
    """The inputs to multiply after that."""
    answers: Path | None
    """The table to fill in with their products, or with reads of single devices."""
    corrections: Corrections | None = field(repr=False)
    """They are there once no answer is needed any more."""
    corrections_file: Path | None
    is_retake: bool = False
    """Whether its answers were doubtful, and are asked for again. Its cells are written."""

    def __str__(self) -> str:
        tasks = []
        if self.targets:
            tasks.append(
                f"Write the cells in {self.targets}, precisely where 'precise' is 1, unless you "
                "have done so already."
            )
        if self.is_retake:
            tasks.append(
                f"Write nothing: the answers to {self.name} are doubtful, and have been set aside. "
                "Check the instrument and take them again, or give --on-doubt accept."
            )
        if self.probes:
            tasks.append(f"Multiply each probe in {self.probes}.")
        if self.answers:
            tasks.append(f"Fill in {self.answers}, in siemens. Then repeat this command.")
        if file := self.corrections_file:
            tasks.append(
                f"Set the gains and offsets in {file}, and the input gains in "
                f"{file.stem}-rows.csv. {file.stem}.npz holds them all. That is the last step."
            )
        return "\n".join(f"{number}. {task}" for number, task in enumerate(tasks, 1))
