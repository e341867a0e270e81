"""The command line. Each command imports what it needs, so that `--help` is instant."""

import sys
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from ._version import __version__
from .errors import InputError, Stopped

if TYPE_CHECKING:
    from .report.findings import Findings

app = typer.Typer(
    help="Find the few weights of an analog neural network that deserve precise programming.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _whole(text: str) -> int:
    """A count, which may be typed as 5e4."""
    try:
        if float(text).is_integer():
            return int(text) if str(text).isdigit() else int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"'{text}' is not a whole number such as 50000 or 5e4.")


def _count(text: str) -> typer.models.OptionInfo:
    return Option(parser=_whole, metavar="N", help=text)


ExperimentName = Annotated[str, Argument(help="A YAML file, or a name from `list`.")]
RunFolder = Annotated[Path, Argument(metavar="RUN", help="A run folder.")]
NewFolder = Annotated[Path, Option(metavar="DIR", help="A new folder for the results.")]
Settings = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key; may be repeated.")
]
DataDir = Annotated[
    Path | None, Option(metavar="DIR", help="Take ResNet-14 and CIFAR-10 from here; no download.")
]
Output = Annotated[str | None, Option(metavar="NAME", help="Which output; by default the first.")]
Ranking = Annotated[
    str, Option(metavar="NAME", help="sobol, plan, curvature, magnitude or random.")
]
OutFile = Annotated[Path, Option("-o", "--out", metavar="FILE", help=".csv, .json or .npz.")]
Encoding = Annotated[str | None, Option(help="Of text files, such as cp1252.")]
Decimal = Annotated[str | None, Option(help="Of text files: '.' or ','.")]
Samples = Annotated[int | None, _count("Fresh realizations for each list.")]
Factor = Annotated[float | None, Option(help="Precise errors are divided by this; by default 10.")]
Tolerance = Annotated[
    float | None, Option(help="Write-verify to this share of Gmax, in place of --factor.")
]
Tries = Annotated[int | None, _count("The most writes of a device under write-verify.")]
ReadNoise = Annotated[
    float | None, Option(help="Of a read-back, as a multiple of the programming error.")
]
Relaxation = Annotated[
    float | None, Option(help="An error that comes after programming, as a share of Gmax.")
]


def _overrides(settings: list[str] | None) -> dict[str, object]:
    from .experiment.reader import parse_overrides

    return parse_overrides(settings or ())


def _findings(path: Path) -> "Findings":
    from .report.findings import Findings
    from .results.folder import RunFolder as Folder
    from .study.current import results_of

    folder = Folder.open(path)
    return Findings.of(folder, results_of(folder))


def _show_run(path: Path) -> None:
    from .report.terminal import show_run

    show_run(_findings(path))


def _version(wanted: bool) -> None:
    if wanted:
        print(f"analog-gsa {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, Option("--version", callback=_version, help="Print it.")] = False,
) -> None:
    pass


@app.command()
def run(
    experiment: ExperimentName,
    out: Annotated[Path | None, Option(metavar="DIR", help="By default runs/NAME.")] = None,
    samples: Annotated[int | None, _count("Realizations; more than before extends a run.")] = None,
    seed: Annotated[int | None, _count("Seed of the realizations.")] = None,
    settings: Settings = None,
    data_dir: DataDir = None,
    workers: Annotated[int | None, _count("Start this many local worker processes.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A dask scheduler.")] = None,
) -> None:
    """Run a study, or resume it."""
    from .api.functions import run_experiment

    try:
        result = run_experiment(
            experiment,
            out=out,
            samples=samples,
            seed=seed,
            overrides=_overrides(settings),
            data_dir=data_dir,
            workers=workers,
            scheduler=scheduler,
        )
    except Stopped as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal) from None
    _show_run(result.folder)


@app.command()
def report(folder: RunFolder) -> None:
    """Write a run's report and tables afresh, finished or not."""
    from .api.functions import load_run

    load_run(folder).report()
    _show_run(folder)


@app.command()
def export(
    folder: RunFolder,
    file: OutFile,
    top: Annotated[int | None, _count("The best N, whether or not they pass the screen.")] = None,
    fraction: Annotated[float | None, Option(help="The best share of all weights.")] = None,
    min_index: Annotated[float | None, Option(help="Only indices of at least this.")] = None,
    variance_share: Annotated[float | None, Option(help="Enough to explain this share.")] = None,
    ranking: Ranking = "sobol",
    output: Output = None,
) -> None:
    """Write the priority list, or per-layer masks."""
    from .api.functions import load_run

    count = load_run(folder).export(
        file,
        output=output,
        ranking=ranking,
        top=top,
        fraction=fraction,
        min_index=min_index,
        variance_share=variance_share,
    )
    print(f"Wrote {count:,} entries to {file}")


@app.command()
def plan(
    folder: RunFolder,
    cells: Annotated[int | None, _count("The budget; by default 0.5% of the weights.")] = None,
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
    from .api.functions import load_run
    from .report.terminal import show_plan

    load_run(folder).plan(
        cells,
        target=target,
        by=by,
        output=output,
        overrides=_overrides(settings),
        data_dir=data_dir,
        samples=samples,
        factor=factor,
        tolerance=tolerance,
        tries=tries,
        read_noise=read_noise,
        relaxation=relaxation,
    )
    show_plan(_findings(folder))


@app.command()
def retarget(
    folder: RunFolder,
    readback: Annotated[Path, Argument(help="layer, row, column, g_plus and g_minus, in siemens.")],
    file: OutFile,
    top: Annotated[int | None, _count("For the plan's best N cells, as exported.")] = None,
    read_noise: ReadNoise = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Turn a chip's read-back into new targets for the plan's cells."""
    from .api.plan import open_plan

    with warnings.catch_warnings(record=True, action="always", category=UserWarning) as caught:
        targets = open_plan(folder).retarget(
            readback, file, top=top, read_noise=read_noise, encoding=encoding, decimal=decimal
        )
    for warning in caught or ():
        print(f"Warning: {warning.message}")
    at_limit = targets["at_limit"]
    print(f"Wrote {len(at_limit):,} targets to {file}; {at_limit.sum():,} hit the device's range.")


@app.command()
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
    from .api.functions import load_run
    from .report.terminal import show_verification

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
    findings = _findings(folder)
    show_verification(findings, findings.verification[-len(added) :])


@app.command()
def reanalyze(folder: RunFolder, out: NewFolder, settings: Settings = None) -> None:
    """Try other bins, partitions or screens, without evaluating the network again."""
    from .api.functions import load_run

    _show_run(load_run(folder).reanalyze(out, _overrides(settings)).folder)


@app.command()
def analyze(
    files: Annotated[list[Path], Argument(help="CSV, .xlsx, Parquet, .mat, NumPy or HDF5.")],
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
    encoding: Encoding = None,
    decimal: Decimal = None,
    settings: Settings = None,
) -> None:
    """Indices for samples of your own, such as read-backs from a chip."""
    from .api.functions import analyze_table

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
        encoding=encoding,
        decimal=decimal,
        overrides=_overrides(settings),
    )
    _show_run(result.folder)


@app.command("list")
def list_bundled() -> None:
    """List the bundled studies."""
    from .api.functions import list_studies
    from .report.terminal import show_table

    rows = [(s["name"], s["description"], f"{s['samples']:,}") for s in list_studies()]
    show_table(("Name", "Description", "Realizations"), rows, text=2)


@app.command()
def init(
    file: Annotated[Path, Argument(help="The file to create.")] = Path("experiment.yaml"),
    template: Annotated[
        str | None, Option("--from", metavar="NAME", help="Copy a bundled study.")
    ] = None,
) -> None:
    """Write an experiment file to start from."""
    from .api.functions import init_experiment

    init_experiment(file, template=template)
    print(f"Wrote {file}. Edit it, then: analog-gsa check {file}")


@app.command()
def check(experiment: ExperimentName, settings: Settings = None, data_dir: DataDir = None) -> None:
    """Check an experiment, and list which layers are analog."""
    from .api.functions import describe_experiment
    from .report.terminal import show_study

    show_study(describe_experiment(experiment, overrides=_overrides(settings), data_dir=data_dir))


def _spread_lists(words: list[str]) -> list[str]:
    """`analyze --output a b` means `--output a --output b`."""
    spread, flag = [], None
    for before, word in zip(["", *words], words, strict=False):
        if word.startswith("-"):
            flag = word if word in ("--output", "--ignore") else None
        elif flag and before != flag and not Path(word).is_file():
            spread.append(flag)
        spread.append(word)
    return spread


def main() -> None:
    words = sys.argv[1:]
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")
    try:
        app(_spread_lists(words) if words[:1] == ["analyze"] else words, prog_name="analog-gsa")
    except (InputError, OSError, MemoryError) as error:
        print(f"Error: {str(error) or 'out of memory'}", file=sys.stderr)
        sys.exit(2)
