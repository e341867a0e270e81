"""The commands that take a run, or an experiment, toward a chip."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal, cast

from typer import Argument, Option

from ..errors import InputError
from .options import (
    AdcBits,
    Ages,
    Corrections,
    DataDir,
    Decimal,
    Encoding,
    ExperimentName,
    Factor,
    GainError,
    OutFile,
    Output,
    ReadNoise,
    Relaxation,
    Repeats,
    RunFolder,
    Samples,
    Settings,
    Tolerance,
    Tries,
    UnsignedInputs,
    count_option,
)
from .shared import chip_keys, only_chip_keys, overrides_from, show, showing_warnings, stoppable


def plan(
    source: Annotated[
        str,
        Argument(
            metavar="RUN|EXPERIMENT", help="A run folder; or an experiment, to skip the study."
        ),
    ],
    cells: Annotated[
        int | None,
        count_option("Precise cells; by default 0.5% of the weights, or none in rounds."),
    ] = None,
    target: Annotated[
        str | None,
        Option(metavar="VALUE", help="Find the shortest plan with this mean, or with std=VALUE."),
    ] = None,
    by: Annotated[str, Option(metavar="cell|row", help="What the chip writes at once.")] = "cell",
    rounds: Annotated[
        int | None, count_option("Write every cell once, in so many rounds; 3 serves well.")
    ] = None,
    probes: Annotated[
        int | None, count_option("Products per layer and round; by default 16.")
    ] = None,
    samples: Samples = None,
    factor: Factor = None,
    tolerance: Tolerance = None,
    tries: Tries = None,
    read_noise: ReadNoise = None,
    relaxation: Relaxation = None,
    adc_bits: AdcBits = None,
    unsigned_inputs: UnsignedInputs = None,
    corrections: Corrections = None,
    repeats: Repeats = None,
    output: Output = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="For an experiment; by default runs/NAME-plan.")
    ] = None,
    settings: Settings = None,
    data_dir: DataDir = None,
) -> None:
    """Plan how to write a chip so that its cells cancel one another's errors.

    This runs the Python files that the run folder or the experiment names.
    """
    from ..api.functions import load_run, make_plan
    from ..api.run import findings_of
    from ..report.terminal import show_plan

    keys, overrides = chip_keys(
        settings,
        samples=samples,
        factor=factor,
        tolerance=tolerance,
        tries=tries,
        read_noise=read_noise,
        relaxation=relaxation,
        adc_bits=adc_bits,
        unsigned_inputs=unsigned_inputs,
        corrections=corrections,
        repeats=repeats,
    )
    is_folder = Path(source).expanduser().is_dir()
    if is_folder and out:
        raise InputError(
            f"--out is for an experiment. The plan for {source} goes into that folder."
        )
    run = load_run(source) if is_folder else None
    make = run.plan if run else partial(make_plan, source, out=out)
    made = make(
        cells,
        target=target,
        by=cast(Literal["cell", "row"], by),
        rounds=rounds,
        probes=probes,
        output=output,
        overrides=overrides,
        data_dir=data_dir,
        **keys,
    )
    show_plan(findings_of(run or load_run(made.folder)))


def retarget(
    folder: RunFolder,
    readback: Annotated[Path, Argument(help="A table like plan-reads.csv, in siemens.")],
    file: OutFile,
    top: Annotated[int | None, count_option("For the plan's best N cells, as exported.")] = None,
    read_noise: ReadNoise = None,
    gain_error: GainError = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
) -> None:
    """Turn a chip's read-back into new targets for the plan's cells."""
    from ..api.plan import open_plan

    with showing_warnings():
        targets = open_plan(folder).retarget(
            readback,
            file,
            top=top,
            read_noise=read_noise,
            gain_error=cast(Literal["reader", "chip"] | None, gain_error),
            encoding=encoding,
            decimal=decimal,
        )
    at_limit = targets["at_limit"]
    show(f"Wrote {len(at_limit):,} targets to {file}; {at_limit.sum():,} hit the device's range.")


def verify(
    folder: RunFolder,
    samples: Samples = None,
    factor: Factor = None,
    tolerance: Tolerance = None,
    tries: Tries = None,
    read_noise: ReadNoise = None,
    relaxation: Relaxation = None,
    adc_bits: AdcBits = None,
    unsigned_inputs: UnsignedInputs = None,
    corrections: Corrections = None,
    repeats: Repeats = None,
    ages: Ages = None,
    read_cost: Annotated[float | None, Option(help="Of a read, in writes; by default 1.")] = None,
    write_time: Annotated[float | None, Option(help="Seconds to write one device.")] = None,
    read_time: Annotated[float | None, Option(help="Seconds to read one device.")] = None,
    product_time: Annotated[float | None, Option(help="Seconds for one product.")] = None,
    target: Annotated[
        str | None,
        Option(
            metavar="VALUE",
            help="Find the cheapest procedure for this mean, or for std=VALUE; "
            "with --ages, when it is first missed.",
        ),
    ] = None,
    ranking: Annotated[
        str | None, Option(metavar="NAME", help="Measure, or search along, only this one.")
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Each procedure at its own length, with no curves.")
    ] = False,
    output: Output = None,
    settings: Settings = None,
    data_dir: DataDir = None,
) -> None:
    """Measure what the lists, calibration and the plan buy, and what they cost.

    This runs the Python files that the run folder names.
    """
    from ..api.functions import load_run
    from ..api.run import findings_of
    from ..report.terminal import show_ages, show_verification

    keys = only_chip_keys(
        settings,
        samples=samples,
        factor=factor,
        tolerance=tolerance,
        tries=tries,
        read_noise=read_noise,
        relaxation=relaxation,
        adc_bits=adc_bits,
        unsigned_inputs=unsigned_inputs,
        corrections=corrections,
        repeats=repeats,
        ages=ages,
        read_cost=read_cost,
        write_time=write_time,
        read_time=read_time,
        product_time=product_time,
    )
    run = load_run(folder)
    added = run.verify(
        output=output, target=target, ranking=ranking, quick=quick, data_dir=data_dir, **keys
    )
    findings = findings_of(run)
    rows = findings.verification[-len(added) :]
    if rows[0].age:
        show_ages(findings, rows)
    else:
        show_verification(findings, rows)


def evaluate(
    experiment: ExperimentName,
    chips: Annotated[
        int | None, count_option("Simulated chips; by default verify.samples if given, or 10.")
    ] = None,
    ages: Ages = None,
    calibration: Annotated[
        Path | None,
        Option(
            metavar="FILE", exists=True, help="Examples to calibrate on, in place of plan.source."
        ),
    ] = None,
    uncompensated: Annotated[
        bool, Option("--no-drift-compensation", help="No new gain or calibration at each age.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="DIR|FILE.json", help="Write the figures and a plot.")
    ] = None,
    seed: Annotated[int | None, count_option("Seed of the chips.")] = None,
    settings: Settings = None,
    data_dir: DataDir = None,
) -> None:
    """Score a network on simulated chips, with no study or plan.

    This runs the Python files that the experiment names.
    """
    from ..api.functions import evaluation_of
    from ..api.settings import resolve
    from ..report.evaluation import evaluation_lines
    from ..results.evaluation import EvaluationFiles

    overrides = overrides_from(settings)
    if calibration:
        overrides["plan.source"] = calibration.expanduser().absolute()
    if seed is not None:
        overrides["seed"] = seed
    resolved = resolve(experiment, overrides, data_dir)
    found = evaluation_of(resolved, None, chips, ages, not uncompensated, out, progress=True)
    show("\n".join(evaluation_lines(found)))
    if out:
        files = EvaluationFiles.at(out)
        show(f"Wrote {files.record} and {files.plot}.")


def explain(
    folder: RunFolder,
    samples: Annotated[
        int | None, count_option("Realizations for the layers; by default 240.")
    ] = None,
    subset: Annotated[
        int | None, count_option("Examples for each of those; by default 96.")
    ] = None,
    remedy_samples: Annotated[
        int | None, count_option("Realizations per remedy; by default 40.")
    ] = None,
    quick: Annotated[
        bool, Option("--quick", help="Fewer chips for the layers, and for remedies that lose.")
    ] = False,
    output: Output = None,
    data_dir: DataDir = None,
) -> None:
    """Find which layers make the network sensitive, why, and what would help.

    This runs the Python files that the run folder names.
    """
    from ..api.functions import load_run
    from ..api.run import findings_of
    from ..report.terminal import show_explanation

    run = load_run(folder)
    with stoppable():
        run.explain(
            output=output,
            quick=quick,
            data_dir=data_dir,
            samples=samples,
            subset=subset,
            remedy_samples=remedy_samples,
        )
    show_explanation(findings_of(run))
