"""The command line. Each command imports what it needs, so that `--help` is instant."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from . import __version__
from .errors import InputError, Stopped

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
Ranking = Annotated[str, Option(metavar="NAME", help="sobol, curvature, magnitude or random.")]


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
    from .report.terminal import show_run
    from .study.experiment import parse_overrides
    from .study.run import run_experiment

    try:
        result = run_experiment(
            experiment,
            out=out,
            samples=samples,
            seed=seed,
            overrides=parse_overrides(settings or ()),
            data_dir=data_dir,
            workers=workers,
            scheduler=scheduler,
        )
    except Stopped as stop:
        print(stop, file=sys.stderr)
        raise typer.Exit(128 + stop.signal) from None
    show_run(result)


@app.command()
def report(folder: RunFolder) -> None:
    """Write a run's report and tables afresh, finished or not."""
    from .report.terminal import show_run
    from .study.folder import write_report

    show_run(write_report(folder))


@app.command()
def export(
    folder: RunFolder,
    file: Annotated[Path, Option("-o", "--out", metavar="FILE", help=".csv, .json or .npz.")],
    top: Annotated[int | None, _count("The best N, whether or not they pass the screen.")] = None,
    fraction: Annotated[float | None, Option(help="The best share of all weights.")] = None,
    min_index: Annotated[float | None, Option(help="Only indices of at least this.")] = None,
    variance_share: Annotated[float | None, Option(help="Enough to explain this share.")] = None,
    ranking: Ranking = "sobol",
    output: Output = None,
) -> None:
    """Write the priority list, or per-layer masks."""
    from .study.folder import load_run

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
def verify(
    folder: RunFolder,
    samples: Annotated[int | None, _count("Fresh realizations for each list.")] = None,
    factor: Annotated[float | None, Option(help="Divide errors by this; by default 10.")] = None,
    target: Annotated[
        str | None,
        Option(metavar="VALUE", help="Find the shortest list with this mean, or with std=VALUE."),
    ] = None,
    ranking: Annotated[str, Option(metavar="NAME", help="What --target searches along.")] = "sobol",
    output: Output = None,
    data_dir: DataDir = None,
) -> None:
    """Measure what programming the listed weights precisely buys."""
    from .report.terminal import show_verification
    from .study.verify import verify

    show_verification(
        *verify(
            folder,
            output=output,
            samples=samples,
            factor=factor,
            target=target,
            ranking=ranking,
            data_dir=data_dir,
        )
    )


@app.command()
def reanalyze(folder: RunFolder, out: NewFolder, settings: Settings = None) -> None:
    """Try other bins, partitions or screens, without evaluating the network again."""
    from .report.terminal import show_run
    from .study.experiment import parse_overrides
    from .study.reanalyze import reanalyze

    show_run(reanalyze(folder, out, parse_overrides(settings or ()), progress=True))


@app.command()
def analyze(
    files: Annotated[list[Path], Argument(help="CSV, TSV, Parquet, .npy, .npz or HDF5.")],
    output: Annotated[list[str], Option(metavar="COLUMN...", help="The output columns.")],
    out: NewFolder,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN...", help="Columns that are not inputs.")
    ] = None,
    drop_missing: Annotated[
        bool, Option("--drop-missing", help="Leave out rows with missing values.")
    ] = False,
    encoding: Annotated[str | None, Option(help="Of text files, such as cp1252.")] = None,
    decimal: Annotated[str | None, Option(help="Of text files: '.' or ','.")] = None,
    settings: Settings = None,
) -> None:
    """Indices for samples of your own, such as read-backs from a chip."""
    from .report.terminal import show_run
    from .study.analyze import analyze
    from .study.experiment import parse_overrides
    from .tables.source import Options

    options = Options(tuple(output), tuple(ignore or ()), drop_missing, encoding, decimal)
    show_run(analyze(files, options, out, parse_overrides(settings or ()), progress=True))


@app.command("list")
def list_studies() -> None:
    """List the bundled studies."""
    from .report.terminal import show_table
    from .study.experiment import bundled_studies, load_experiment

    studies = [load_experiment(path)[0] for path in bundled_studies().values()]
    rows = [(s.name, s.description, f"{s.samples:,}") for s in studies]
    show_table(("Name", "Description", "Realizations"), rows, text=2)


@app.command()
def init(
    file: Annotated[Path, Argument(help="The file to create.")] = Path("experiment.yaml"),
    template: Annotated[
        str | None, Option("--from", metavar="NAME", help="Copy a bundled study.")
    ] = None,
) -> None:
    """Write an experiment file to start from."""
    from .study.experiment import write_example

    write_example(file, template)
    print(f"Wrote {file}. Edit it, then: analog-gsa check {file}")


@app.command()
def check(experiment: ExperimentName, settings: Settings = None, data_dir: DataDir = None) -> None:
    """Check an experiment, and list which layers are analog."""
    from .study.experiment import load_experiment, parse_overrides

    loaded = load_experiment(experiment, parse_overrides(settings or ()))

    from .report.terminal import show_study  # only now, so that a bad file fails at once
    from .study.run import prepare

    show_study(prepare(*loaded, data_dir).describe())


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
