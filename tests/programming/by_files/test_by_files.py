"""Programming a chip through files and by a driver, with failures on the way."""

import itertools
import os
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from functools import partial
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
    "nothing to read": {"cells": 288},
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
            of_layer = (table := load(step.targets))[table["layer"] == layer]
            cells = of_layer["row"].astype(int), of_layer["column"].astype(int)
            chip.write(
                layer,
                *cells,
                np.array([of_layer["g_plus"], of_layer["g_minus"]]),
                of_layer["precise"],
            )
        if step.probes:
            of_layer = (table := load(step.probes))[table["layer"] == layer]
            products = chip.multiply(layer, of_layer["input"].reshape(-1, held.shape[1]))
            answers["product"][answers["layer"] == layer] = products.ravel()
        elif step.answers:
            of_layer = answers[here := answers["layer"] == layer]
            reads = chip.read(layer, of_layer["row"].astype(int), of_layer["column"].astype(int))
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


class Faulty(Chip):
    """`fault(call, do)` stands between each call of the driver, counted from 0, and the chip."""

    __hash__ = None

    def __init__(self, plan, fault):
        super().__init__(plan)
        self.fault, self.calls = fault, itertools.count()

    def write(self, *given):
        self.fault(next(self.calls), lambda: Chip.write(self, *given))

    def read(self, *given):
        return self.fault(next(self.calls), lambda: Chip.read(self, *given))

    def multiply(self, *given):
        return self.fault(next(self.calls), lambda: Chip.multiply(self, *given))


def timing_out(at, reaches_chip=False):
    def fault(call, do):
        answer = do() if call != at or reaches_chip else None
        if call == at:
            raise TimeoutError
        return answer

    return fault


def on_answers(change, calls=range(1000)):
    def fault(call, do):
        answer = do()
        return change(answer) if answer is not None and call in calls else answer

    return fault


def saturated(products):
    return products.clip(-0.3 * abs(products).max(), 0.3 * abs(products).max())


def written(chip):
    return sum(np.count_nonzero(held[0]) for held in chip.held.values())


def assert_as_if_unbroken(plan, chip, corrections):
    sound = Chip(plan)
    assert_same(corrections, plan.program(sound))
    for layer, held in sound.held.items():
        assert_array_equal(chip.held[layer], held)


@pytest.mark.parametrize("kind", ["precise", "calibrated"])
@pytest.mark.parametrize("route", ["object", "folder", "files"])
def test_a_time_out_at_any_call_loses_nothing(plans, kind, route, tmp_path):
    plan, asked = plans[kind], 0
    plan.program(counted := Faulty(plan, timing_out(-1)))
    for at in range(next(counted.calls)):
        chip = Faulty(plan, timing_out(at, reaches_chip=at % 2))
        folder = None if route == "object" else tmp_path / str(at)
        with pytest.raises(TimeoutError):
            plan.program(chip, folder=folder)
        later = Chip(plan) if folder else chip  # a new process has a new object
        later.held = chip.held
        go_on = partial(plan.program, later, folder=folder)
        go_on = partial(finish, plan, folder, later) if route == "files" else go_on
        try:
            corrections = go_on()
        except InputError as error:
            assert "was interrupted" in str(error)
            corrections, asked = go_on(interrupted_write="skip" if at % 2 else "repeat"), asked + 1
        assert_as_if_unbroken(plan, chip, corrections)
    assert 0 < asked < at


def test_a_write_that_stopped_halfway_goes_on_in_a_folder_given_later(plans, tmp_path):
    class Halfway(Chip):
        def write(self, layer, rows, columns, targets, precise):
            if written(self):
                return super().write(layer, rows, columns, targets, precise)
            super().write(layer, rows[:7], columns[:7], targets[:, :7], precise)
            raise KeyboardInterrupt

    plan, chip = plans["rounds"], Halfway(plans["rounds"])
    with pytest.raises(KeyboardInterrupt):
        plan.program(chip)
    with pytest.raises(InputError, match="still being programmed"):
        plan.calibrate(chip)
    with pytest.raises(InputError, match=r"144 cells in layer 0 .* 12 row.*`interrupted_write`"):
        plan.program(chip, folder=tmp_path, interrupted_write=145)
    assert_as_if_unbroken(plan, chip, plan.program(chip, interrupted_write=7))
    assert not list(tmp_path.glob("round-*"))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_refused_product_is_taken_again_and_a_finished_chip_is_left_alone(plans):
    plan = plans["rounds"]
    chip = Faulty(plan, on_answers(lambda y: y * np.nan, [6]))
    with pytest.raises(InputError, match=r"missing or infinite.* goes on from here"):
        plan.program(chip)
    assert_as_if_unbroken(plan, chip, plan.program(chip))
    with pytest.warns(UserWarning, match="programmed with this plan already") as caught:
        assert_as_if_unbroken(plan, chip, plan.program(chip))
    assert caught[0].filename == __file__
    chip.held = Chip(plan).held
    assert_as_if_unbroken(plan, chip, plan.program(chip, blank=True))


@pytest.mark.parametrize("slots", [(), ("__weakref__",)])
def test_each_new_object_is_a_blank_chip(plans, slots):
    plan = plans["uncorrected"]

    class Slotted:
        __slots__ = ("multiply", "write", *slots)

    for _ in range(5):
        chip, driver = Chip(plan), Slotted()
        driver.write, driver.multiply = chip.write, chip.multiply
        plan.program(driver)
        assert written(chip) == 288
        del driver  # which frees its id


@pytest.mark.parametrize("is_written", [False, True])
def test_a_driver_asks_about_targets_that_were_handed_out(plans, tmp_path, is_written):
    plan, chip = plans["rounds"], Chip(plans["rounds"])
    carry_out(plan.program_by_files(tmp_path), chip)
    step = plan.program_by_files(tmp_path)
    if is_written:
        carry_out(replace(step, probes=None, answers=None), chip)
    with pytest.raises(InputError, match=r"round-2-targets\.csv has been handed out"):
        plan.program(chip, folder=tmp_path)
    said = "skip" if is_written else "repeat"
    assert_as_if_unbroken(plan, chip, plan.program(chip, folder=tmp_path, interrupted_write=said))
    assert_as_if_unbroken(plan, chip, plan.program_by_files(tmp_path).corrections)


def test_a_passing_fault_is_named_before_the_next_write_and_taken_again(plans):
    plan, seen = plans["rounds"], []
    chip = Faulty(plan, on_answers(lambda y: y * (np.arange(len(y)) > 0)[:, None], [2]))
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: seen.append((written(chip), str(message)))
        corrections = plan.program(chip)
    ((cells, message),) = seen
    assert cells == 12 * 12 + 7 * 4 and "input 0 are all 0" in message
    assert_as_if_unbroken(plan, chip, corrections)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_stop_leaves_time_to_change_the_range_in_a_later_round(plans):
    plan, largest = plans["rounds"], []
    chip = Faulty(plan, on_answers(lambda y: y * (np.arange(y.shape[1]) != 1), range(4, 1000)))
    for _ in range(2):
        with pytest.raises(InputError, match=r"column 1 are close to 0.* Nothing has been written"):
            plan.program(chip, on_doubt="stop")
    assert written(chip) < 288
    chip.fault = on_answers(lambda y: largest.append(abs(y).max()) or y)
    plan.program(chip, on_doubt="stop", adc_range=0.5)
    assert written(chip) == 288 and max(largest) < 0.5e-4


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("remedy", ["retake", "range", "accept", "lasting"])
def test_doubtful_answers_hold_back_the_next_targets(plans, tmp_path, remedy):
    plan = plans["rounds"]
    chip = Faulty(plan, on_answers(saturated))
    carry_out(first := plan.program_by_files(tmp_path), chip)
    doubtful = first.answers.read_bytes()
    for _ in range(2):
        with pytest.warns(UserWarning, match="saturated"):
            step = plan.program_by_files(tmp_path)
        assert step == replace(first, targets=None, is_retake=True)
    assert (tmp_path / "round-1-doubtful-1.csv").read_bytes() == doubtful
    assert not (tmp_path / "round-2-targets.csv").exists()
    if remedy in ("accept", "lasting"):
        with pytest.warns(UserWarning, match="saturated"):
            finish(plan, tmp_path, chip, on_doubt="accept" if remedy == "accept" else "retake")
        assert written(chip) == 288
        return
    chip.fault, keys = timing_out(-1), {"adc_range": 0.5} if remedy == "range" else {}
    if keys:
        plan.program_by_files(tmp_path, **keys)
        first.answers.with_stem("round-1-products 2").write_bytes(doubtful)
        with pytest.raises(InputError, match="ticket"):
            plan.program_by_files(tmp_path)
        first.answers.with_stem("round-1-products 2").unlink()
    assert_same(finish(plan, tmp_path, chip), plan.program(Chip(plan), **keys))


@pytest.mark.parametrize(
    "name", ["round-1-products (1).csv", "Round_1_Products.CSV", "Copy of round-1-products.txt"]
)
def test_answers_are_found_under_a_like_name(plans, tmp_path, name):
    plan = plans["rounds"]
    step = plan.program_by_files(tmp_path)
    template = step.answers.read_text()
    carry_out(step, Chip(plan))
    (other := tmp_path / "results.csv").write_text(step.answers.read_text().replace("\n", ",\n"))
    step.answers.write_text(template.replace(",", ";"))
    with pytest.warns(UserWarning, match=r"No answers to round-1 .* holds results\.csv\."):
        assert plan.program_by_files(tmp_path) == step
    other.rename(tmp_path / name)
    assert plan.program_by_files(tmp_path).name == "round-2"


def test_the_latest_corrections_are_the_ones_handed_out(plans, tmp_path):
    plan, chip = plans["rounds"], Chip(plans["rounds"])
    plan.program(chip, folder=tmp_path)
    chip.held = {layer: 0.8 * held for layer, held in chip.held.items()}
    carry_out(step := plan.program_by_files(tmp_path, calibrate=True), chip)
    with pytest.raises(InputError, match="calibration-1 is waiting"):
        plan.program_by_files(tmp_path)
    assert plan.program_by_files(tmp_path, calibrate=True).corrections
    chip.held = {layer: 0.9 * held for layer, held in chip.held.items()}
    carry_out(step, chip)  # taken again
    assert_same(plan.program_by_files(tmp_path, calibrate=True).corrections, plan.calibrate(chip))
    chip.held = {layer: 0.9 * held for layer, held in chip.held.items()}
    latest = plan.calibrate(chip, folder=tmp_path)
    assert_same(latest, plan.calibrate(chip))
    assert_same(plan.program(chip, folder=tmp_path), latest)
    assert plan.program_by_files(tmp_path).corrections_file.name == "calibration-2-corrections.csv"


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("moment", ["doubt", "round", "calibration"])
def test_a_call_killed_at_any_file_operation_is_repeated(plans, tmp_path, monkeypatch, moment):
    plan, before, calibrate = plans["rounds"], tmp_path / "before", moment == "calibration"
    chip = Faulty(plan, on_answers(saturated)) if moment == "doubt" else Chip(plan)
    if calibrate:
        plan.program(chip, folder=before)
    carry_out(plan.program_by_files(before, calibrate=calibrate), chip)
    whole, killed = shutil.copytree(before, tmp_path / "whole"), []

    def copying_first(operation):
        def call(*given, **named):
            killed.append(shutil.copytree(whole, tmp_path / str(len(killed))))
            return operation(*given, **named)

        return call

    def outcome(folder):
        step = plan.program_by_files(folder, calibrate=calibrate)
        tables = {path.name: path.read_bytes() for path in folder.glob("*.csv")}
        return str(step).replace(str(folder), ""), tables

    with monkeypatch.context() as patch:  # each copy is what a kill at that moment leaves
        for name in ("replace", "rename", "unlink", "rmdir"):
            patch.setattr(os, name, copying_first(getattr(os, name)))
        wanted = outcome(whole)
    assert len(killed) > 8
    for folder in killed:
        assert outcome(folder) == wanted


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("kind", ["rounds", "reads"])
def test_a_calibration_tells_a_faulty_reader_from_drift(plans, kind, rng):
    plan = plans[kind]
    plan.program(chip := Faulty(plan, timing_out(-1)))
    for held in chip.held.values():
        held *= 0.7 * rng.normal(1, 0.1, held.shape)
    plan.calibrate(chip)
    for change, message in [
        (lambda y: y.clip(0), "no product is negative"),
        (lambda y: y / 4, "divided by the read voltage"),
        (lambda y: y / 10, "divided by the read voltage"),  # as after long drift, so not refused
        (lambda y: y[:, [0, 2, 1, *range(3, y.shape[1])]], "columns 1, 2 are far from"),
    ]:
        chip.fault = on_answers(change)
        with pytest.warns(UserWarning) as caught:
            plan.calibrate(chip)
        assert any(message in str(warning.message) for warning in caught)
    chip.fault = on_answers(lambda y: y / 1000)
    with pytest.raises(InputError, match="do not follow the targets"):
        plan.calibrate(chip)
