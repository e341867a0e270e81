"""A bad example is named by its place in the user's data, under the key that gave it."""

import numpy as np
import pytest

from analog_gsa import InputError, check_experiment, make_plan
from analog_gsa.data.loaders import read_examples

torch = pytest.importorskip("torch")
tud = torch.utils.data

SETTINGS = {"simulator": "builtin", "device": {"model": "state-independent", "alpha": 0.04}}
MODEL = torch.nn.Linear(3, 2)


def test_places_survive_every_loader_and_draw():
    x = torch.arange(40.0)[:, None].repeat(1, 3)
    dataset = tud.TensorDataset(x)
    sources = [
        x,
        dataset,
        tud.DataLoader(dataset, 7, shuffle=True),
        [*x.split(6)],
        iter(x.split(6)),
    ]
    sources.append(tud.DataLoader(dataset, 4, sampler=tud.SubsetRandomSampler(range(10, 40))))
    for source in sources:
        examples = read_examples(source, 3, drawn=5)
        assert examples.places.tolist() == examples.x[:, 0].tolist() != list(range(8))


def test_a_nan_is_named_under_the_key_that_gave_it(rng, tmp_path):
    good, labels = rng.normal(size=(60, 3)), np.arange(60) % 2
    bad = good.copy()
    bad[47, 1] = np.nan
    np.savez(tmp_path / "bad.npz", x=bad, y=labels)
    file = {"source": tmp_path / "bad.npz"}
    cases = [
        ("calibration", {}, {"calibration": bad}),
        ("calibration", {}, {"calibration": bad, "data": (good, labels)}),
        ("plan.source", {"plan": file}, {"data": (good, labels)}),
        ("data", {"data": {"shuffle": True}}, {"data": (bad, labels)}),
        ("data", {"data": {"count": 40}}, {"data": (bad, labels)}),  # among the held-out ones
        ("data.source", {"data": file | {"shuffle": True}}, {}),
    ]
    for k, (key, settings, given) in enumerate(cases):
        with pytest.raises(InputError, match=rf"(^| ){key}: 1 examples .* number 47\."):
            out = tmp_path / str(k)
            make_plan(SETTINGS | settings, model=MODEL, out=out, progress=False, **given)


def test_a_bad_label_is_named_through_a_shuffle(rng):
    labels = np.arange(60) % 2
    labels[47] = 2
    settings = SETTINGS | {"data": {"shuffle": True}}
    with pytest.raises(InputError, match=r"the first is 2, of example 47\."):
        check_experiment(settings, model=MODEL, data=(rng.normal(size=(60, 3)), labels))
