"""Which examples are studied, and which calibrate a plan."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from analog_gsa import InputError
from analog_gsa.api.settings import resolve
from analog_gsa.data import resemblance
from analog_gsa.data.contents import content_hashes, is_among
from analog_gsa.data.examples import Examples
from analog_gsa.data.loaders import read_calibration
from analog_gsa.subject.calibration_data import calibration_for
from analog_gsa.subject.subject import Subject

torch = pytest.importorskip("torch")
nn, tud = torch.nn, torch.utils.data
SETTINGS = {"simulator": "builtin", "inference": "torch", "metrics": "mean_output"}


def blobs(rng, count, classes=10):
    """Sorted by class. The last input is the row's number, in thousandths."""
    y = np.arange(count) * classes // count
    x = rng.normal(size=(classes, 8))[y] + rng.normal(size=(count, 8))
    return np.column_stack([x, np.arange(count) / 1000]).astype("f4"), y


def rows_of(examples):
    return np.rint(examples.x[:, -1] * 1000).astype(int)


def seen(scored, calibration):
    """The positions among `scored` of the calibration examples."""
    return np.flatnonzero(is_among(scored, content_hashes(calibration.examples))).tolist()


def subject_of(examples, model=None, **settings):
    given = {"model": model or nn.Linear(9, 10), "data": examples}
    experiment, _, supplied = resolve(SETTINGS | settings, {}, None, **given)
    return Subject(experiment, supplied)


@pytest.fixture(params=["arrays", "loader", "batches", "file"])
def sorted_subject(request, rng, tmp_path):
    x, y = blobs(rng, 6000)

    def make(**keys):
        if request.param == "file":
            np.savez(tmp_path / "d.npz", x=x, y=y)
            return subject_of(None, data={"source": str(tmp_path / "d.npz"), **keys})
        pairs = tud.TensorDataset(torch.tensor(x), torch.tensor(y))
        kinds = {
            "arrays": (x, y),
            "loader": tud.DataLoader(pairs, 64, shuffle=True),
            "batches": list(zip(np.split(x, 60), np.split(y, 60), strict=True)),
        }
        return subject_of(kinds[request.param], data=keys)

    return make


def test_the_first_rows_of_a_sorted_set_are_taken_with_a_warning(sorted_subject):
    subject = sorted_subject(count=300)
    assert_array_equal(rows_of(subject.examples), range(300))
    assert_array_equal(rows_of(subject.held_out), range(300, 450))
    (warning,) = subject.data.warnings
    assert "1 of the 10 classes" in warning and "data.shuffle: true" in warning

    calibration = calibration_for(subject, None)
    rows = rows_of(calibration.examples)
    assert len(set(rows)) == 2000 and rows.min() >= 450
    for stretch in np.split(rows, 10):  # each misses a class with a chance below 1%
        assert set(stretch // 600) == set(range(10))
    assert not seen(subject.examples, calibration) and not seen(subject.held_out, calibration)


def test_shuffle_draws_from_the_whole_set(sorted_subject):
    subject = sorted_subject(count=300, shuffle=True)
    assert set(subject.examples.labels) == set(range(10)) and not subject.data.warnings
    assert_array_equal(subject.examples.labels, rows_of(subject.examples) // 600)
    parts = subject.examples, subject.held_out, calibration_for(subject, None).examples
    assert len(set(np.concatenate([rows_of(part) for part in parts]))) == 300 + 150 + 2000
    assert sorted_subject(count=300, shuffle=True).examples.digest() == subject.examples.digest()
    other = sorted_subject(count=300, shuffle=True, seed=1)
    assert other.examples.digest() != subject.examples.digest()


@pytest.mark.parametrize("labels", ["numbers", "one-hot", "none", "real"])
@pytest.mark.parametrize(("count", "classes"), [(20, 10), (200, 2), (300, 200)])
def test_sorted_sets_differ_and_shuffled_ones_do_not(labels, count, classes, rng):
    x, y = blobs(rng, 1000, classes)
    given = {"numbers": y, "one-hot": np.eye(classes)[y], "none": None, "real": y + x[:, 0]}
    whole = Examples(x, given[labels])
    assert resemblance.difference(whole[:count], whole[count:])
    for _ in range(3):
        mixed = whole[rng.permutation(1000)]
        assert resemblance.difference(mixed[:count], mixed[count:]) is None


def test_calibration_examples_are_recognized_by_content(rng, tmp_path):
    x = rng.integers(256, size=(90, 9)).astype("u1")
    data = {"count": 40, "preprocess": {"divide": 255}}
    rows = [70, 45, 3, 80, 59, 17]
    np.save(tmp_path / "c.npy", x[rows].astype("f8"))
    from_file = subject_of(x, data=data, plan={"source": str(tmp_path / "c.npy")})
    for found in (
        calibration_for(from_file, None),
        calibration_for(subject_of(x, data=data), read_calibration(torch.tensor(x[rows]), 10)),
    ):
        assert seen(from_file.examples, found) == [3, 17]
        assert seen(from_file.held_out, found) == [5, 19]
        assert not found.warnings


def test_the_studys_own_examples_are_drawn_from_all_of_them(rng):
    subject = subject_of(blobs(rng, 400))
    found = calibration_for(subject, None)
    assert_array_equal(seen(subject.examples, found), np.sort(rows_of(found.examples)))
    assert len(found.examples) == 200 and set(rows_of(found.examples) // 40) == set(range(10))


def test_calibration_examples_of_another_scale_get_a_warning(rng):
    x = rng.random((300, 9))
    (warning,) = calibration_for(subject_of(x[:100]), Examples(255 * x[100:])).warnings
    assert "scaled alike" in warning


class Text(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed, self.head = nn.Embedding(50, 4), nn.Linear(4, 50)

    def forward(self, input_ids, attention_mask):
        return self.head(self.embed(input_ids) * attention_mask[..., None])


def test_labels_that_are_the_input_tokens_get_a_warning(rng):
    ids = rng.integers(1, 50, size=(30, 8))
    batch = {"input_ids": ids, "attention_mask": np.ones_like(ids)}
    (warning,) = subject_of(batch | {"labels": ids}, Text(), metrics="accuracy").data.warnings
    assert "next token" in warning
    shifted = batch | {"labels": np.roll(ids, -1, axis=1)}
    assert not subject_of(shifted, Text(), metrics="accuracy").data.warnings


def test_calibration_text_may_have_other_padding_and_another_order_of_keys(rng):
    mask = np.arange(8) < rng.integers(4, 7, size=(30, 1))
    ids = rng.integers(1, 50, size=(30, 8)) * mask
    subject = subject_of({"input_ids": ids, "attention_mask": mask}, Text())
    given = {"attention_mask": mask[5:9, :6], "input_ids": ids[5:9, :6]}
    found = calibration_for(subject, read_calibration(given, 10))
    assert seen(subject.examples, found) == [5, 6, 7, 8]
    with pytest.raises(InputError, match=r"are input_ids, and .* input_ids, attention_mask"):
        calibration_for(subject, read_calibration({"input_ids": ids}, 10))
