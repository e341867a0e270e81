"""Every member of the satellite family is reported, and only those that learned set its range."""

from dataclasses import replace

import pytest

from analog_gsa import load_run
from benchmarks.reproduce.family import Member, family, paper_in_range
from benchmarks.reproduce.references import PAPER
from benchmarks.reproduce.runs import Runner
from benchmarks.reproduce.studies import Sizes
from models.train_satellite import Quality, Recipe


def test_a_failed_member_is_studied_on_its_own_scenes_and_reported(tmp_path):
    from analog_gsa.networks.keras.backend import keras

    recipe = Recipe(background=3, loss="squared", epochs=1, training_scenes=256)
    sizes = Sizes(scenes=16, satellite_gradient=200, check_samples=40)
    tables = family(Runner(tmp_path), sizes, [recipe], checked=()).tables
    assert "did not learn" in tables["family"]
    assert tables["family-range"] == "No member learned its task."
    (network,), (folder,) = (tmp_path / "networks").iterdir(), (tmp_path / "builtin").iterdir()
    amplitude = keras.saving.load_model(network).predict_on_batch(recipe.examples(16, 0)[0])[:, 1]
    nominal = load_run(folder).summary["outputs"]["amplitude"]["nominal"]
    assert nominal == pytest.approx(amplitude.mean(), abs=0.05)  # its weights are rounded to 8 bits


def test_the_range_is_that_of_the_members_that_learned():
    def member(detected, listed, layer):
        paper = PAPER["satellite"]
        listing = replace(paper.listings[0], listed=listed, leading_layer=layer)
        study = replace(paper, listings=[listing])
        return Member(Recipe(), Quality(detected, 0.02, 0.1, 0.2, 0.5), study, passed_check=True)

    text = paper_in_range([member(0.9, 50, 3), member(0.9, 90, 0), member(0.1, 300, 1)])
    assert "| Weights listed | 209 | 50 to 90 | no |" in text
    assert "| Leading layer | 0 | layer 0 in 1, layer 3 in 1 | yes |" in text
