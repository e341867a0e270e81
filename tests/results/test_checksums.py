"""A damaged HDF5 file gives what was written, or is refused."""

import subprocess
import sys

import h5py
import numpy as np
import pytest
from numpy.testing import assert_equal

from analog_gsa.errors import InputError
from analog_gsa.results.hdf5 import load_tree, save_tree
from analog_gsa.results.migrations import migrated

TREE = {
    "summary": {"name": "µ", "cells": 3},
    "layers": [{"number": k, "weights": np.arange(600.0) + k} for k in range(4)],
}


@pytest.fixture
def path(tmp_path):
    save_tree(tmp_path / "plan.h5", TREE)
    return tmp_path / "plan.h5"


def damaged_copies(whole, rng):
    size = len(whole)
    for at in range(0, size, 512):
        yield (whole[:at] + bytes(512) + whole[at + 512 :])[:size]
        yield whole[:at]
        yield whole[:at] + whole[at + 512 :]
    for at in [*rng.integers(size, size=200), *range(size - 40, size)]:
        yield whole[:at] + bytes([whole[at] ^ 1 << rng.integers(8)]) + whole[at + 1 :]
    yield from (whole[:-cut] for cut in range(1, 40))
    yield whole + b"\n"


def test_any_damage_is_refused(path, rng):
    whole = path.read_bytes()
    assert_equal(load_tree(path), TREE)
    for copy in set(damaged_copies(whole, rng)) - {whole}:
        path.write_bytes(copy)
        for only in ((), ("summary",)):
            with pytest.raises(InputError, match=r"plan\.h5 is damaged.*Restore"):
                load_tree(path, *only)


@pytest.mark.parametrize(
    "edit",
    [
        lambda file: file.pop("layers/3"),
        lambda file: file["layers"].attrs.pop("list"),
        lambda file: file["layers/0/weights"].write_direct(np.zeros(600)),
    ],
)
def test_a_change_by_another_program_is_refused(path, edit):
    with h5py.File(path, "r+") as file:
        edit(file)
    with pytest.raises(InputError, match="is damaged"):
        load_tree(path)


def test_python_exits_cleanly_with_the_refusals_still_held(path):
    save_tree(path, {str(k): {"values": np.ones(2**15)} for k in range(6)})
    code = """if True:
        import pathlib, sys
        from analog_gsa.results.hdf5 import InputError, load_tree
        path, held = pathlib.Path(sys.argv[1]), []
        whole = path.read_bytes()
        for at in range(100, len(whole), 2**17):
            path.write_bytes(whole[:at] + b"damage" + whole[at + 6 :])
            try:
                load_tree(path)
                sys.exit("not refused")
            except InputError as error:
                held.append(error)
    """
    subprocess.run([sys.executable, "-c", code, path], check=True)


def test_only_what_is_read_is_checked(path):
    save_tree(path, TREE | {"large": np.ones(2**18)})
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    assert load_tree(path, "summary") == {"summary": TREE["summary"]}
    with pytest.raises(InputError, match="checksum"):
        load_tree(path, "large")


@pytest.mark.parametrize(("levels", "bits"), [(7, 3), (15, 4)])
def test_an_earlier_chip_keeps_the_dac_levels_that_it_was_begun_with(levels, bits):
    step = {"order": {"probes": [np.arange(levels + 1) / levels]}}
    job = {"settings": {"dac_bits": 4, "unsigned_inputs": True}, "steps": [step]}
    assert migrated("chip.h5", 2, {"jobs": [job]})["jobs"][0]["settings"]["dac_bits"] == bits
