"""Whole commands: the gradient study, the quick ones, and ten times the usual size."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analog_gsa import load_run
from analog_gsa.networks.backend import keras

from .realizations import plain_evaluation
from .timing import Row, command, goal, race

FOLDER = Path("runs/benchmark")


def _fresh(name: str) -> Path:
    shutil.rmtree(FOLDER / name, ignore_errors=True)
    return FOLDER / name


def gradient() -> Iterator[Row]:
    seconds, units, tops = [], [], []
    for seed in (0, 1):
        out = _fresh(f"cifar10-gradient-{seed}")
        units.append(race(5, plain=plain_evaluation("cifar10"))["plain"])
        seconds.append(command("run", "cifar10-gradient", "--seed", seed, "--out", out)[0])
        tops.append(set(np.argsort(-load_run(out).first_order())[:1000]))
    units.append(race(5, plain=plain_evaluation("cifar10"))["plain"])
    ratio, shared = np.mean(seconds) / np.mean(units), len(tops[0] & tops[1]) / 1000
    yield (
        "`run cifar10-gradient`, start to report",
        f"{np.mean(seconds):.0f} s",
        f"one plain evaluation: {np.mean(units):.2f} s",
        f"{ratio:.0f} evaluations",
        goal("350", bool(ratio <= 350)),
    )
    yield (
        "Its top 1,000, shared by two seeds",
        f"{shared:.1%}",
        "",
        "",
        goal("90%", shared >= 0.9),
    )


def _dense_study(side: int) -> Path:
    """A study of one dense layer of `side` squared weights, which is quick to evaluate."""
    folder = _fresh(f"dense-{side}")
    folder.mkdir(parents=True)
    keras.utils.set_random_seed(0)
    keras.Sequential([keras.Input((side,)), keras.layers.Dense(side)]).save(folder / "m.keras")
    np.save(folder / "x.npy", np.random.default_rng(0).random((8, side)))
    (folder / "e.yaml").write_text(
        "network: {model: m.keras}\ndata: {source: x.npy}\nsimulator: builtin\n"
        "metrics: {kind: mean_output, output: 0}\nestimator: {initial_samples: 100}\n"
    )
    return folder


def scale() -> Iterator[Row]:
    usual, large = _dense_study(417), _dense_study(1319)
    runs = {}
    for name, folder, samples in (
        ("usual", usual, 1000),
        ("long", usual, 10_000),
        ("wide", large, 1000),
    ):
        runs[name] = command("run", folder / "e.yaml", "--samples", samples, "--out", folder / name)
    for name, work in (("wide", "1.74 million inputs"), ("long", "10,000 samples")):
        (seconds, peak), (base_seconds, base_peak) = runs[name], runs["usual"]
        flat = name == "wide" or peak < 1.1 * base_peak
        yield (
            f"`run`, {work}",
            f"{seconds:.0f} s, {peak:.2f} GB",
            f"174,000 inputs, 1,000 samples: {base_seconds:.0f} s, {base_peak:.2f} GB",
            f"{seconds / base_seconds:.1f}× time, {peak / base_peak:.2f}× memory",
            goal(
                "linear" + ", flat memory" * (name == "long"), seconds < 11 * base_seconds and flat
            ),
        )
    seconds, size = (
        command("report", large / "wide")[0],
        (large / "wide/report.html").stat().st_size,
    )
    yield (
        "`report`, 1.74 million inputs, with all tables",
        f"{seconds:.1f} s, page of {size / 1e6:.2f} MB",
        "",
        "",
        goal("under 5 MB", size < 5e6),
    )
    (usual / "bad.yaml").write_text("sampels: 5")
    quick = race(
        5,
        help=lambda: command("--help"),
        check=lambda: command("check", usual / "bad.yaml", status=2),
        export=lambda: command("export", usual / "long", "--top", 1000, "-o", usual / "list.csv"),
    )
    labels = ("`--help`", "`check` on a bad file", "`export`, 1,000 of 174,000 weights")
    for label, taken in zip(labels, quick.values(), strict=True):
        yield (label, f"{taken:.2f} s", "", "", goal("under 1 s", taken < 1))
    for folder in (usual, large):
        shutil.rmtree(folder)
