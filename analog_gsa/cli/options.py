"""The arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option


def _whole(text: str) -> int:
    """A count, which may be typed as 5e4."""
    try:
        if float(text).is_integer():
            return int(text) if str(text).isdigit() else int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"'{text}' is not a whole number such as 50000 or 5e4.")


def count_option(text: str) -> typer.models.OptionInfo:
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
    str | None, Option(metavar="NAME", help="sobol, plan, curvature, magnitude or random.")
]
OutFile = Annotated[
    Path, Option("-o", "--out", metavar="FILE", help=".csv, .parquet, .json or .npz.")
]
Encoding = Annotated[str | None, Option(help="Of text files, such as cp1252.")]
Decimal = Annotated[str | None, Option(help="Of text files: '.' or ','.")]
Samples = Annotated[int | None, count_option("Fresh realizations for each list.")]
Factor = Annotated[float | None, Option(help="Precise errors are divided by this; by default 10.")]
Tolerance = Annotated[
    float | None, Option(help="Write-verify to this share of Gmax, in place of --factor.")
]
Tries = Annotated[int | None, count_option("The most writes of a device under write-verify.")]
ReadNoise = Annotated[
    float | None, Option(help="Of a read-back, as a multiple of the programming error.")
]
Relaxation = Annotated[
    float | None, Option(help="An error that comes after programming, as a share of Gmax.")
]
AdcBits = Annotated[int | None, count_option("Of the ADC that products pass; by default 8.")]
UnsignedInputs = Annotated[
    bool | None, Option("--unsigned-inputs", help="The chip takes no negative input.")
]
Corrections = Annotated[
    str | None, Option(metavar="gain|offset|none", help="The digital steps that each column has.")
]
Repeats = Annotated[int | None, count_option("How often a probe is taken; by default as needed.")]
Ages = Annotated[
    str | None,
    Option(metavar="1h,1d,1y", help="Measure against time, at these ages; or 'none'."),
]
GainError = Annotated[
    str | None, Option(metavar="reader|chip", help="Which is off, if all reads have a gain.")
]
