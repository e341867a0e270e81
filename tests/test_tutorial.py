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

# Another processor trains slightly other weights, so the figures differ as another seed's would.
# Between AVX2, AVX-512 and CrossSim's sampler, accuracies differed by up to 1.2 points, the
# deviation and the counts by 18%, the indices' sum by 29%, and single indices by 41%.
ACCURACY_POINTS = 2.0
DEVIATION_SHARE, COUNT_SHARE, SUM_SHARE, INDEX_SHARE = 0.25, 0.25, 0.4, 0.6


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


def allowance(number):
    """How far the figure that `NUMBER` has matched on the page may be off."""
    value, is_percent, is_whole = float(number[1]), bool(number[2]), "." not in number[1]
    before, after = number.string[: number.start()], number.string[number.end() :]
    if after.startswith((" cells", " weights")):  # the network's size, or what was asked for
        return 0
    if before.endswith("± "):
        return DEVIATION_SHARE * value
    if is_percent:
        return SUM_SHARE * value if is_whole else ACCURACY_POINTS
    return max(COUNT_SHARE * value, 2) if is_whole else INDEX_SHARE * value


def agree(line, shown):
    if NUMBER.sub("#", line).split() != NUMBER.sub("#", shown).split():
        return False
    pairs = zip(NUMBER.finditer(line), NUMBER.finditer(shown), strict=True)
    return all(abs(float(new[1]) - float(old[1])) <= allowance(old) for new, old in pairs)


def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    page, names = PAGE.read_text(encoding="utf-8"), {}
    today = run_page(page, names)
    if os.environ.get("REFRESH_TUTORIAL"):
        PAGE.write_text(page := today, encoding="utf-8")
    pairs = zip(output_lines(today), output_lines(page), strict=True)
    assert [pair for pair in pairs if not agree(*pair)] == []
    mean = {way: row["mean"] for way, row in names["measured"].items()}
    assert mean["none", 0] < mean["sobol", 40] < mean["plan", 40]
    assert mean["sobol", 40] < min(mean["calibration", 0], names["rounds"]["mean"])
    assert sum(map(len, names["precise"].values())) == names["found"]["retained"]


@pytest.mark.parametrize(
    ("shown", "wrong"),
    [
        ("plan   40 cells: 90.4%", "plan   40 cells: 88.0%"),
        ("with them 87.7% ± 3.4%", "with them 87.7% ± 4.4%"),
        ("57 of 1352 weights: 38%", "57 of 1353 weights: 38%"),
        ("57 of 1352 weights: 38%", "57 of 1352 weights: 19%"),
        ("weight 0.022", "weight 0.044"),
        ("passed: True", "passed: False"),
    ],
)
def test_a_wrong_figure_does_not_pass(shown, wrong):
    assert agree(shown, shown) and not agree(wrong, shown)
