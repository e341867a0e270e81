"""The command that programs a real chip, through files."""

from pathlib import Path
from typing import Annotated, Literal, cast

from typer import Argument, Option

from .options import (
    AdcBits,
    Corrections,
    Decimal,
    Encoding,
    GainError,
    ReadNoise,
    Repeats,
    RunFolder,
    Settings,
    UnsignedInputs,
    count_option,
)
from .shared import only_chip_keys, show, showing_warnings


def program(
    folder: RunFolder,
    chip: Annotated[
        Path, Argument(metavar="CHIP_FOLDER", help="One chip's files; new at the first call.")
    ],
    calibrate: Annotated[
        bool, Option("--calibrate", help="Find new corrections later on, with no write.")
    ] = False,
    top: Annotated[int | None, count_option("Precise cells, if not the plan's own.")] = None,
    read_noise: ReadNoise = None,
    adc_bits: AdcBits = None,
    unsigned_inputs: UnsignedInputs = None,
    corrections: Corrections = None,
    repeats: Repeats = None,
    gain_error: GainError = None,
    on_doubt: Annotated[
        str, Option(metavar="retake|stop|accept", help="What becomes of doubtful answers.")
    ] = "retake",
    interrupted_write: Annotated[
        str | None,
        Option(metavar="repeat|skip|N", help="For a driver's write that never returned."),
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    settings: Settings = None,
) -> None:
    """Program a chip by the run's plan, a round at a time.

    Each call takes in the answers in CHIP_FOLDER, and writes there what to do next.
    """
    from ..api.plan import open_plan

    keys = only_chip_keys(
        settings,
        read_noise=read_noise,
        adc_bits=adc_bits,
        unsigned_inputs=unsigned_inputs,
        corrections=corrections,
        repeats=repeats,
    )
    is_count = interrupted_write is not None and interrupted_write.isdecimal()
    reached = int(str(interrupted_write)) if is_count else interrupted_write
    with showing_warnings():
        step = open_plan(folder).program_by_files(
            chip,
            calibrate=calibrate,
            top=top,
            gain_error=cast(Literal["reader", "chip"] | None, gain_error),
            on_doubt=cast(Literal["retake", "stop", "accept"], on_doubt),
            interrupted_write=cast(Literal["repeat", "skip"] | int | None, reached),
            encoding=encoding,
            decimal=decimal,
            **keys,
        )
    for line in str(step).splitlines():
        show(line)
