"""The tutorial runs, and prints what its page shows.

To put today's output on the page: `REFRESH_TUTORIAL=1 pytest tests/test_tutorial.py`.
"""

import contextlib
import io
import os
import re
from pathlib import Path

import pytest

PAGE = Path(__file__).parents[1] / "docs/tutorial.md"
BLOCK = re.compile(r"```(python|text)\n(.*?)```", re.DOTALL)
NUMBER = re.compile(r"(?<![\w.])(\d+(?:\.\d+)?)(%?)")
WEIGHT = re.compile(r"(?m)^\w+\.weight [\d:]+ ")

# Another processor trains slightly other weights, and so is another draw of the realizations.
POINTS, SHARE = 1.0, 0.15
"""How far an accuracy may be off, in points; and any estimate from the indices, as a share."""


def run_page(page, names):
    """The page, with each text block replaced by what the code before it has printed."""
    printed = io.StringIO()

    def run_block(block):
        if block[1] == "python":
            with contextlib.redirect_stdout(printed):
                exec(compile(block[2], PAGE.name, "exec"), names)
            return block[0]
        output = printed.getvalue()
        printed.seek(0)
        printed.truncate()
        return f"```text\n{output}```"

    refreshed = BLOCK.sub(run_block, page)
    assert not printed.getvalue(), "The page does not show its last output."
    return refreshed


def output_lines(page):
    """Without the names of the top weights, whose indices are too close to fix their order."""
    output = "".join(text for kind, text in BLOCK.findall(page) if kind == "text")
    return WEIGHT.sub("weight ", output).splitlines()


def agree(line, shown):
    if NUMBER.sub("#", line).split() != NUMBER.sub("#", shown).split():
        return False
    for found, expected in zip(NUMBER.finditer(line), NUMBER.finditer(shown), strict=True):
        value, after = float(expected[1]), shown[expected.end() :]
        if after.startswith((" cells", " weights")):  # the network's size, or what was asked for
            allowed = 0
        elif expected[2] and "." in expected[1]:
            allowed = min(POINTS, SHARE * value)
        elif "." in expected[1]:
            allowed = SHARE * value
        else:
            allowed = max(SHARE * value, 2)
        if abs(float(found[1]) - value) > allowed + 1e-9:
            return False
    return True


def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    page, names = PAGE.read_text(encoding="utf-8"), {}
    today = run_page(page, names)
    if os.environ.get("REFRESH_TUTORIAL"):
        PAGE.write_text(page := today, encoding="utf-8")
    pairs = zip(output_lines(today), output_lines(page), strict=True)
    assert [pair for pair in pairs if not agree(*pair)] == []
    measured = names["measured"]
    assert measured["none", 0] < measured["sobol", 40] < measured["plan", 40]
    assert sum(map(len, names["precise"].values())) == names["found"]["retained"]


@pytest.mark.parametrize(
    ("shown", "wrong"),
    [
        ("plan   40 cells: 90.4%", "plan   40 cells: 88.0%"),
        ("with them 87.7% ± 3.4%", "with them 87.7% ± 4.2%"),
        ("57 of 1352 weights: 38%", "57 of 1353 weights: 38%"),
        ("57 of 1352 weights: 38%", "57 of 1352 weights: 48%"),
        ("weight 0.022", "weight 0.011"),
        ("passed: True", "passed: False"),
    ],
)
def test_a_wrong_figure_does_not_pass(shown, wrong):
    assert agree(shown, shown) and not agree(wrong, shown)
