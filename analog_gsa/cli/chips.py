"""The commands that take a finished run toward a chip."""

import warnings
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from .options import (
    DataDir,
    Decimal,
    Encoding,
    Factor,
    OutFile,
    Output,
    ReadNoise,
    Relaxation,
    RunFolder,
    Samples,
    Settings,
    Tolerance,
    Tries,
    count_option,
)
from .shared import findings_in, overrides_from, stoppable


def plan(
    folder: RunFolder,
    cells: Annotated[
        int | None, count_option("The budget; by default 0.5% of the weights.")
    ] = None,
    target: Annotated[
        str | None,
        Option(metavar="VALUE", help="Find the shortest plan with this mean, or with std=VALUE."),
    ] = None,
    by: Annotated[str, Option(metavar="cell|row", help="What the chip writes at once.")] = "cell",
    samples: Samples = None,
    factor: Factor = None,
    tolerance: Tolerance = None,
    tries: Tries = None,
    read_noise: ReadNoise = None,
    relaxation: Relaxation = None,
    output: Output = None,
    settings: Settings = None,
    data_dir: DataDir = None,
) -> None:
    """Choose the cells that are written last, to cancel the errors of the others."""
    from ..api.functions import load_run
    from ..report.terminal import show_plan

    load_run(folder).plan(
        cells,
        target=target,
        by=by,
        output=output,
        overrides=overrides_from(settings),
        data_dir=data_dir,
        samples=samples,
        factor=factor,
        tolerance=tolerance,
        tries=tries,
        read_noise=read_noise,
        relaxation=relaxation,
    )
    show_plan(findings_in(folder))


def retarget(
    folder: RunFolder,
    readback: Annotated[Path, Argument(help="A table like plan-reads.csv, in siemens.")],
    file: OutFile,
    top: Annotated[int | None, count_option("For the plan's best N cells, as exported.")] = None,
    read_noise: ReadNoise = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Turn a chip's read-back into new targets for the plan's cells."""
    from ..api.plan import open_plan

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        targets = open_plan(folder).retarget(
            readback, file, top=top, read_noise=read_noise, encoding=encoding, decimal=decimal
        )
    for warning in caught or ():
        print(f"Warning: {warning.message}")
    at_limit = targets["at_limit"]
    print(f"Wrote {len(at_limit):,} targets to {file}; {at_limit.sum():,} hit the device's range.")


def verify(
    folder: RunFolder,
    samples: Samples = None,
    factor: Factor = None,
    tolerance: Tolerance = None,
    tries: Tries = None,
    read_noise: ReadNoise = None,
    relaxation: Relaxation = None,
    read_cost: Annotated[float | None, Option(help="Of a read, in writes; by default 1.")] = None,
    target: Annotated[
        str | None,
        Option(metavar="VALUE", help="Find the cheapest list with this mean, or with std=VALUE."),
    ] = None,
    ranking: Annotated[
        str | None, Option(metavar="NAME", help="What --target searches along.")
    ] = None,
    output: Output = None,
    data_dir: DataDir = None,
) -> None:
    """Measure what the lists and the plan buy, and what they cost."""
    from ..api.functions import load_run
    from ..report.terminal import show_verification

    added = load_run(folder).verify(
        output=output,
        target=target,
        ranking=ranking,
        data_dir=data_dir,
        samples=samples,
        factor=factor,
        tolerance=tolerance,
        tries=tries,
        read_noise=read_noise,
        relaxation=relaxation,
        read_cost=read_cost,
    )
    findings = findings_in(folder)
    show_verification(findings, findings.verification[-len(added) :])


def explain(
    folder: RunFolder,
    samples: Annotated[
        int | None, count_option("Realizations for the layers; by default 240.")
    ] = None,
    subset: Annotated[int | None, count_option("Images for each of those; by default 96.")] = None,
    remedy_samples: Annotated[
        int | None, count_option("Realizations per remedy; by default 40.")
    ] = None,
    output: Output = None,
    data_dir: DataDir = None,
) -> None:
    """Find which layers make the network sensitive, why, and what would help."""
    from ..api.functions import load_run
    from ..report.terminal import show_explanation

    with stoppable():
        load_run(folder).explain(
            output=output,
            data_dir=data_dir,
            samples=samples,
            subset=subset,
            remedy_samples=remedy_samples,
        )
    show_explanation(findings_in(folder))
