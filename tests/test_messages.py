"""Messages name what their reader typed, and carry nothing that a terminal would obey."""

import numpy as np
import pytest

from analog_gsa import InputError, analyze_table, load_run
from analog_gsa.api.arguments import for_caller


@pytest.mark.parametrize(
    ("message", "for_python"),
    [
        ("Give --top or --min-index.", "Give `top` or `min_index`."),
        ("--cells is 0; use --by cell or --cells 50.", "cells is 0; use by='cell' or cells=50."),
        ("--set seed: no.", "overrides seed: no."),
        ("Run `analog-gsa plan a --output b` on runs/a--b.", None),
    ],
)
def test_flags_become_arguments(message, for_python):
    assert for_caller(message) == (for_python or message)


def test_each_caller_reads_its_own_words(satellite_run, command, tmp_path):
    with pytest.raises(InputError, match=r"^Give `top` or `fraction`, not both"):
        load_run(satellite_run.folder).export(tmp_path / "a.csv", top=1, fraction=0.1)
    words = ("--top", 1, "--fraction", 0.1, "-o", tmp_path / "a.csv")
    assert "Give --top or --fraction" in command("export", satellite_run.folder, *words)[1]


def test_escape_codes_in_names_are_spelled_out(command, tmp_path, rng):
    x, table = rng.normal(size=(600, 2)), tmp_path / "t.csv"
    header = "\x1b[2Ja\x07,b\x9b\u202e,y\x1b]0;"
    np.savetxt(
        table, np.c_[x, x.sum(1)], delimiter=",", header=header, comments="", encoding="utf-8"
    )
    found = command("analyze", table, "--output", "y\x1b]0;", "--out", tmp_path / "a")
    refused = command("analyze", table, "--output", "z", "--out", tmp_path / "b")
    with pytest.raises(InputError) as caught:
        analyze_table(table, output="z", out=tmp_path / "c")
    assert (found[0], refused[0]) == (0, 2)
    for text in (found[1], refused[1], str(caught.value)):
        assert r"\x1b[2Ja" in text and not set(text) & set("\x1b\x07\x9b\u202e")
