import runpy
from pathlib import Path

import pytest

EXAMPLE = Path(__file__).parents[3] / "examples" / "program_a_chip.py"


def test_rounds_and_a_later_calibration_help_the_examples_chip(tmp_path):
    pytest.importorskip("torch")
    errors = runpy.run_path(str(EXAMPLE))["main"](tmp_path)
    assert errors["Written in three rounds"] < errors["Written with no product"] / 2
    assert errors["Calibrated again"] < errors["After drift"] / 2
