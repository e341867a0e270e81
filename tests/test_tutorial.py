import re
from pathlib import Path

import pytest

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")


def blocks(language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL))


def wording(output):
    """Without the figures and the top weights' layers, which depend on the processor."""
    return re.sub(r"(?m)^\w+\.weight |[\d.:]+| +", "", output)


def test_the_tutorial_runs_and_shows_what_it_says(tmp_path, monkeypatch, capsys):
    pytest.importorskip("torch")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec(compile(blocks("python"), "tutorial.md", "exec"), names)
    assert wording(capsys.readouterr().out) == wording(blocks("text"))
    measured = names["measured"]
    assert measured["none", 0] < measured["sobol", 40] < measured["plan", 40]
    assert sum(map(len, names["precise"].values())) == names["found"]["retained"]
