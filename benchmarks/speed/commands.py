"""Whole commands: the quick ones, and runs with more inputs, samples or images."""

import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from analog_gsa.networks.keras.backend import keras

from .timing import Row, command, fresh_folder, race

_MANY_IMAGES = 200_000


def _dense_study(side: int) -> Path:
    """A study of one dense layer of `side` squared weights, which is quick to evaluate."""
    folder = fresh_folder(f"dense-{side}")
    keras.utils.set_random_seed(0)
    keras.Sequential([keras.Input((side,)), keras.layers.Dense(side)]).save(folder / "m.keras")
    np.save(folder / "x.npy", np.random.default_rng(0).random((8, side)))
    (folder / "e.yaml").write_text(
        "network: {model: m.keras}\ndata: {source: x.npy}\nsimulator: builtin\n"
        "metrics: {kind: mean_output, output: 0}\nestimator: {initial_samples: 100}\n"
    )
    return folder


def rows() -> Iterator[Row]:
    usual, large = _dense_study(417), _dense_study(1319)
    images = np.random.default_rng(0).random((_MANY_IMAGES, 417), np.float32)
    np.save(usual / "many.npy", images)
    many = f"--set=data={{source: {usual.resolve()}/many.npy, count: {_MANY_IMAGES}, subset: 8}}"
    runs = {}
    for name, folder, *flags in (
        ("usual", usual, "--samples=1000"),
        ("long", usual, "--samples=5000"),
        ("wide", large, "--samples=1000"),
        ("many", usual, "--samples=1000", many),
    ):
        runs[name] = command("run", folder / "e.yaml", *flags, "--out", folder / name)
    for name, work in (
        ("wide", "1.74 million inputs"),
        ("long", "5,000 samples"),
        ("many", f"{_MANY_IMAGES:,} images ({images.nbytes / 1e9:.2f} GB), 8 to a sample"),
    ):
        (seconds, peak), (base_seconds, base_peak) = runs[name], runs["usual"]
        yield (
            f"`run`, {work}",
            f"{seconds:.0f} s, {peak:.2f} GB",
            f"174,000 inputs, 1,000 samples, 8 images: {base_seconds:.0f} s, {base_peak:.2f} GB",
            f"{seconds / base_seconds:.1f}× time, {peak / base_peak:.2f}× memory",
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
        yield (label, f"{taken:.2f} s", "", "")
    for folder in (usual, large):
        shutil.rmtree(folder)
