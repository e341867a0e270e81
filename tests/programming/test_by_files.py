"""Programming a chip through files, against the same chip behind a driver."""

import shutil
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from analog_gsa import InputError, make_plan
from analog_gsa.results.chip_record import ChipRecord

torch = pytest.importorskip("torch")
DEVICE = {"model": "state-independent", "alpha": 0.03, "Rmin": 1e4, "Rmax": 1e6}
KINDS = {
    "rounds": {"rounds": 3, "probes": 4},
    "precise": {"rounds": 2, "probes": 4, "cells": 9, "unsigned_inputs": True, "repeats": 2},
    "uncorrected": {"rounds": 2, "probes": 4, "corrections": "none"},
    "reads": {"cells": 9},
    "calibrated": {"cells": 9, "overrides": {"device.calibration": "gain"}},
}


@pytest.fixture(scope="module")
def plans(tmp_path_factory):
    torch.manual_seed(0)
    nn, rng = torch.nn, np.random.default_rng(0)
    model = nn.Sequential(nn.Linear(20, 12), nn.ReLU(), nn.Linear(12, 4))
    x = (rng.normal(size=(200, 5)) @ rng.normal(size=(5, 20))).astype("f4")
    settings, folder = {"device": DEVICE, "metrics": "accuracy"}, tmp_path_factory.mktemp("plans")
    given = {"model": model, "calibration": x, "progress": False}
    return {kind: make_plan(settings, **given, out=folder / kind, **KINDS[kind]) for kind in KINDS}


class Chip:
    """Each device has its own error, whenever it is written."""

    def __init__(self, plan):
        rng = np.random.default_rng(1)
        shapes = {layer.number: (2, layer.rows, layer.columns) for layer in plan.layers}
        self.errors = {layer: rng.normal(0, 3e-6, shape) for layer, shape in shapes.items()}
        self.held = {layer: np.zeros(shape) for layer, shape in shapes.items()}

    def write(self, layer, rows, columns, targets, precise):
        assert not self.held[layer][:, rows, columns].any(), "a cell is written twice"
        errors = self.errors[layer][:, rows, columns] / np.where(precise, 10, 1)
        self.held[layer][:, rows, columns] = (targets + errors).clip(1e-6, 1e-4)

    def read(self, layer, rows, columns):
        return self.held[layer][:, rows, columns]

    def multiply(self, layer, inputs):
        return inputs @ (self.held[layer][0] - self.held[layer][1])


def load(path):
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))


def save(path, table):
    np.savetxt(path, table, "%.17g", ",", header=",".join(table.dtype.names), comments="")


def carry_out(step, chip):
    """What a laboratory does, from nothing but the files."""
    answers = load(step.answers) if step.answers else None
    for layer, held in chip.held.items():
        if step.targets:
            own = (table := load(step.targets))[table["layer"] == layer]
            cells = own["row"].astype(int), own["column"].astype(int)
            chip.write(layer, *cells, np.array([own["g_plus"], own["g_minus"]]), own["precise"])
        if step.probes:
            own = (table := load(step.probes))[table["layer"] == layer]
            products = chip.multiply(layer, own["input"].reshape(-1, held.shape[1]))
            answers["product"][answers["layer"] == layer] = products.ravel()
        elif step.answers:
            own = answers[here := answers["layer"] == layer]
            reads = chip.read(layer, own["row"].astype(int), own["column"].astype(int))
            answers["g_plus"][here], answers["g_minus"][here] = reads
    if step.answers:
        save(step.answers, answers)


def finish(plan, folder, chip, **options):
    while True:
        step = plan.program_by_files(folder, **options)
        carry_out(step, chip)
        if step.corrections:
            return step.corrections


def assert_same(found, wanted):
    assert found.keys() == wanted.keys()
    for layer, correction in wanted.items():
        for name, values in vars(correction).items():
            assert_allclose(getattr(found[layer], name), values, rtol=1e-9, atol=1e-12)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.glob("[!.]*")}


@pytest.fixture
def answered(plans, tmp_path):
    """A plan of rounds, its chip, and the first step, which has been carried out."""
    plan = plans["rounds"]
    chip, step = Chip(plan), plan.program_by_files(tmp_path)
    carry_out(step, chip)
    return plan, chip, step


@pytest.mark.parametrize("kind", KINDS)
def test_files_program_a_chip_as_a_driver_does(plans, kind, tmp_path):
    plan = plans[kind]
    driven, by_files = Chip(plan), Chip(plan)
    wanted = plan.program(driven)
    assert_same(finish(plan, tmp_path, by_files), wanted)
    arrays, columns = np.load(tmp_path / "corrections.npz"), load(tmp_path / "corrections.csv")
    for layer, held in driven.held.items():
        assert_array_equal(by_files.held[layer], held)
        assert_allclose(arrays[f"gain_{layer}"], wanted[layer].gain, rtol=1e-9)
        assert_array_equal(columns["offset"][columns["layer"] == layer], arrays[f"offset_{layer}"])


@pytest.mark.parametrize("kind", ["rounds", "reads"])
def test_later_calibrations_write_nothing(plans, kind, tmp_path):
    plan, chip = plans[kind], Chip(plans[kind])
    finish(plan, tmp_path, chip)
    first = (tmp_path / "corrections.csv").read_bytes()
    for number in (1, 2):
        chip.held = {layer: 0.9 * held for layer, held in chip.held.items()}
        assert_same(finish(plan, tmp_path, chip, calibrate=True), plan.calibrate(chip))
        assert (tmp_path / f"calibration-{number}-corrections.npz").is_file()
    assert (tmp_path / "corrections.csv").read_bytes() == first
    assert not list(tmp_path.glob("calibration-*-targets.csv"))


def test_a_repeated_call_waits_and_restores_lost_files(plans, tmp_path):
    step = plans["rounds"].program_by_files(tmp_path)
    before = step.targets.read_bytes()
    step.targets.unlink()
    assert plans["rounds"].program_by_files(tmp_path) == step
    assert step.targets.read_bytes() == before


def changed(table, name, values, rows=slice(None)):
    table[name][rows] = values
    return table


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda t: t[:-1], "lacks 1 of the .* answers; the first is for layer"),
        (lambda t: np.r_[t, t[:1]], r"line \d+: .* is repeated, after .*line 2"),
        (lambda t: changed(t, "product", np.nan, 3), "line 5: 'product' is missing"),
        (lambda t: changed(t, "column", t["column"] + 1), "nothing was asked for .*column 12"),
        (lambda t: changed(t, "ticket", 7), "line 2: ticket 7 is that of another plan or"),
        (lambda t: changed(t, "product", t["product"] * 1e6), "products.csv: .* in siemens"),
    ],
)
def test_a_bad_file_is_named_and_loses_nothing(answered, tmp_path, spoil, message):
    plan, chip, step = answered
    good = load(step.answers)
    save(step.answers, spoil(good.copy()))
    before = contents(tmp_path)
    with pytest.raises(InputError, match=message):
        plan.program_by_files(tmp_path)
    assert contents(tmp_path) == before
    save(step.answers, good[::-1])
    assert_same(finish(plan, tmp_path, chip), plan.program(Chip(plan)))


def test_answers_may_come_in_another_format_beside_the_template(plans, tmp_path):
    plan, chip = plans["rounds"], Chip(plans["rounds"])
    step = plan.program_by_files(tmp_path)
    template = step.answers.read_bytes()
    carry_out(step, chip)
    table = load(step.answers)
    np.savez(step.answers.with_suffix(".npz"), **{name: table[name] for name in table.dtype.names})
    with pytest.raises(InputError, match="several answers to one step"):
        plan.program_by_files(tmp_path)
    step.answers.write_bytes(template)
    assert_same(finish(plan, tmp_path, chip), plan.program(Chip(plan)))


def test_another_rounds_or_chips_answers_are_refused(answered, tmp_path_factory, tmp_path):
    plan, _, first = answered
    shutil.copy(first.answers, plan.program_by_files(tmp_path).answers)
    with pytest.raises(InputError, match=r"is that of round-1\. Give the answers to round-2"):
        plan.program_by_files(tmp_path)
    other = tmp_path_factory.mktemp("other")
    shutil.copy(first.answers, plan.program_by_files(other).answers)
    with pytest.raises(InputError, match="another plan or another chip"):
        plan.program_by_files(other)


def test_a_folder_keeps_its_plan_and_its_options(answered, plans, tmp_path):
    plan = answered[0]
    for other, options, message in [
        (plans["reads"], {}, "begun with another plan"),
        (plan, {"adc_bits": 6}, "begun without adc_bits"),
        (plan, {"top": 2}, "begun with top 0"),
        (plan, {"calibrate": True}, "still being programmed"),
    ]:
        with pytest.raises(InputError, match=message):
            other.program_by_files(tmp_path, **options)
    with pytest.raises(InputError, match="not a chip's folder"):
        plan.program_by_files(plan.folder)
    replace(ChipRecord.load(tmp_path / "chip.h5"), chip_format=2).save(tmp_path / "chip.h5")
    with pytest.raises(InputError, match="has format 2"):
        plan.program_by_files(tmp_path)


def test_the_first_calls_options_are_remembered(plans, tmp_path):
    plan, options = plans["rounds"], {"unsigned_inputs": True, "top": 2}
    plan.program_by_files(tmp_path, **options)
    assert_same(finish(plan, tmp_path, Chip(plan)), plan.program(Chip(plan), **options))


def test_an_answer_is_fixed_once_later_targets_are_out(answered, tmp_path):
    plan, chip, first = answered
    plan.program_by_files(tmp_path)
    table = load(first.answers)
    np.savetxt(first.answers, table, "%g", ";", header=";".join(table.dtype.names), comments="")
    assert plan.program_by_files(tmp_path).name == "round-2"  # it was only saved again
    save(first.answers, changed(table, "product", table["product"][1] + 1e-6, 1))
    with pytest.raises(InputError, match=r"has changed since .* probe 0, column 1"):
        plan.program_by_files(tmp_path)
    first.answers.unlink()
    assert_same(finish(plan, tmp_path, chip), plan.program(Chip(plan)))


def test_the_last_answers_may_be_taken_again(answered, tmp_path):
    plan, chip, _ = answered
    before = finish(plan, tmp_path, chip)
    table = load(last := tmp_path / "round-3-products.csv")
    save(last, changed(table, "product", table["product"] * 1.03))
    after = plan.program_by_files(tmp_path).corrections
    assert all(after[layer].gain.mean() < before[layer].gain.mean() for layer in before)


def test_targets_stay_as_they_were_handed_out(answered, tmp_path):
    plan, _, step = answered
    record = ChipRecord.load(tmp_path / "chip.h5")
    targets = record.jobs[0].steps[0].order.targets
    targets[0, 0] += 0.99 / 127  # as if the machine that began had rounded one up
    record.save(tmp_path / "chip.h5")
    step.targets.unlink()
    assert plan.program_by_files(tmp_path).name == "round-2"
    assert load(step.targets)["g_plus"][0] == pytest.approx(targets[0, 0] * 1e-4)
    targets[0, 0] += 0.05
    record.save(tmp_path / "chip.h5")
    with pytest.raises(InputError, match="no longer leads to what was handed out for round-1"):
        plan.program_by_files(tmp_path)


KILLED = """
import os, pathlib, sys
from analog_gsa.cli import main
move = getattr(pathlib.Path, sys.argv.pop(1))
def dying(path, target):
    move(path, target)
    if pathlib.Path(target).name == name:
        loaded = {"tensorflow", "keras", "torch", "simulator"} & sys.modules.keys()
        os._exit(1 if loaded else 9)
name = sys.argv.pop(1)
setattr(pathlib.Path, move.__name__, dying)
main()
"""


@pytest.mark.parametrize("moment", [("replace", "round-2-targets.csv"), ("rename", ".replacing")])
def test_a_killed_command_loses_nothing_and_loads_no_framework(answered, tmp_path, moment):
    plan, chip, _ = answered
    words = [sys.executable, "-c", KILLED, *moment, "program", plan.folder, tmp_path]
    assert subprocess.run(words, check=False).returncode == 9
    assert not (tmp_path / "round-2-targets.csv").exists()
    assert_same(finish(plan, tmp_path, chip), plan.program(Chip(plan)))


def test_the_command_says_what_to_do(plans, tmp_path, command):
    status, text = command("program", plans["reads"].folder, tmp_path)
    assert status == 0 and f"1. Write the cells in {Path(tmp_path, 'round-1-targets.csv')}" in text
    assert f"2. Fill in {tmp_path / 'round-1-reads.csv'}" in text
