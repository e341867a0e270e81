"""The commands that find indices, and report or export them."""

from pathlib import Path
from typing import Annotated, Literal, cast

from typer import Argument, Option

from .options import (
    DataDir,
    Decimal,
    Encoding,
    ExperimentName,
    NewFolder,
    OutFile,
    Output,
    Ranking,
    RunFolder,
    Settings,
    count_option,
)
from .shared import overrides_from, show, show_ending, stoppable


def run(
    experiment: ExperimentName,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default runs/NAME.")] = None,
    samples: Annotated[
        int | None, count_option("Realizations; more than before extends a run.")
    ] = None,
    seed: Annotated[int | None, count_option("Seed of the realizations.")] = None,
    settings: Settings = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, count_option("Start this many local worker processes.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS|FILE", help="A dask scheduler, or its file.")
    ] = None,
) -> None:
    """Run a study, or resume it."""
    from ..api.functions import run_experiment

    with stoppable():
        finished = run_experiment(
            experiment,
            out=out,
            samples=samples,
            seed=seed,
            overrides=overrides_from(settings),
            data_dir=data_dir,
            workers=workers,
            scheduler=scheduler,
        )
    show_ending(finished)


def report(folder: RunFolder) -> None:
    """Write a run's report and tables afresh, finished or not."""
    from ..api.functions import load_run

    opened = load_run(folder)
    opened.report()
    show_ending(opened)


def export(
    folder: RunFolder,
    file: OutFile,
    top: Annotated[
        int | None, count_option("The best N, whether or not they pass the screen.")
    ] = None,
    fraction: Annotated[float | None, Option(help="The best share of all weights.")] = None,
    min_index: Annotated[float | None, Option(help="Only indices of at least this.")] = None,
    variance_share: Annotated[float | None, Option(help="Enough to explain this share.")] = None,
    ranking: Ranking = None,
    sum_by: Annotated[
        str | None, Option(metavar="PART", help="Sum the indices by row, column, tile or layer.")
    ] = None,
    reads: Annotated[
        bool, Option("--reads", help="The cells that the plan, or its --top N, must have read.")
    ] = False,
    by: Annotated[
        str,
        Option(metavar="cell|column|row", help="List whole columns or rows; --top counts those."),
    ] = "cell",
    output: Output = None,
) -> None:
    """Write the priority list, or per-layer masks."""
    from ..api.functions import load_run

    count = load_run(folder).export(
        file,
        output=output,
        ranking=ranking,
        top=top,
        fraction=fraction,
        min_index=min_index,
        variance_share=variance_share,
        sum_by=sum_by,
        reads=reads,
        by=cast(Literal["cell", "column", "row"], by),
    )
    show(f"Wrote {count:,} entries to {file}" + ("" if by == "cell" else f", in whole {by}s"))


def reanalyze(folder: RunFolder, out: NewFolder, settings: Settings = None) -> None:
    """Try other bins, partitions or screens, without evaluating the network again."""
    from ..api.functions import load_run

    show_ending(load_run(folder).reanalyze(out, overrides_from(settings)))


def analyze(
    files: Annotated[
        list[Path], Argument(help="CSV, .xlsx, Parquet, Feather, .mat, NumPy or HDF5.")
    ],
    output: Annotated[list[str], Option(metavar="COLUMN...", help="The output columns.")],
    out: NewFolder,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN...", help="Columns that are not inputs.")
    ] = None,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows with missing values.")
    ] = False,
    missing: Annotated[
        list[float] | None, Option(metavar="NUMBER", help="Stands for a missing value; may repeat.")
    ] = None,
    skip_units: Annotated[
        bool, Option("--skip-units", help="Skip a row of units below the header.")
    ] = False,
    group: Annotated[
        str | None, Option(metavar="COLUMN", help="Says which chip a row is a read of.")
    ] = None,
    independent: Annotated[
        bool, Option("--independent", help="Take the rows as independent, without checking.")
    ] = False,
    sums: Annotated[
        list[str] | None,
        Option("--sum", metavar="NAME=COLUMN", help="Sum a group's indices; * and ? are wild."),
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    settings: Settings = None,
) -> None:
    """Indices for samples of your own, such as read-backs from a chip."""
    from ..api.functions import analyze_table
    from ..study.analysis.sums import parse_groups

    result = analyze_table(
        files,
        output=output,
        out=out,
        ignore=ignore or (),
        drop_missing=drop_missing,
        missing=missing or (),
        skip_units=skip_units,
        group=group,
        independent=independent,
        sums=parse_groups(sums or ()),
        encoding=encoding,
        decimal=decimal,
        overrides=overrides_from(settings),
    )
    show_ending(result)


def list_bundled() -> None:
    """List the bundled studies."""
    from ..api.functions import list_studies
    from ..report.terminal import show_table

    rows = [(s["name"], s["description"], f"{s['samples']:,}") for s in list_studies()]
    show_table(("Name", "Description", "Realizations"), rows, text=2)


def init(
    file: Annotated[Path, Argument(help="The file to create.")] = Path("experiment.yaml"),
    template: Annotated[
        str | None, Option("--from", metavar="NAME", help="Copy a bundled study.")
    ] = None,
) -> None:
    """Write an experiment file to start from."""
    from ..api.functions import init_experiment

    init_experiment(file, template=template)
    show(f"Wrote {file}. Edit it, then: analog-gsa check {file}")


def check(experiment: ExperimentName, settings: Settings = None, data_dir: DataDir = None) -> None:
    """Check an experiment, and list which layers are analog."""
    from ..api.functions import describe_experiment
    from ..report.terminal import show_study

    show_study(
        describe_experiment(experiment, overrides=overrides_from(settings), data_dir=data_dir)
    )
