"""Examples from memory, from loaders and from files."""

import itertools
import random

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from analog_gsa.data.examples import Examples, prepare, read_arrays, read_cifar10
from analog_gsa.data.loaders import read_calibration, read_examples
from analog_gsa.errors import InputError

torch = pytest.importorskip("torch")
tud = torch.utils.data

Y = np.arange(10)
X = np.arange(30, dtype=np.float32).reshape(10, 3)
PAIRS = tud.TensorDataset(torch.tensor(X), torch.tensor(Y))


class Stream(tud.IterableDataset):
    def __iter__(self):
        return (PAIRS[int(k)] for k in np.random.default_rng().permutation(10))


def shuffled_batches():
    for rows in np.array_split(np.random.default_rng().permutation(10), 3):
        yield {"x": X[rows], "labels": Y[rows]}


def own_generator():
    generator = torch.Generator()
    generator.seed()
    return generator


def tf_data():
    import tensorflow as tf

    return tf.data.Dataset.from_tensor_slices((X, Y))


def py_dataset():
    import keras

    class Batches(keras.utils.PyDataset):
        rows = np.random.default_rng().permutation(10).reshape(5, 2)

        def __len__(self):
            return 5

        def __getitem__(self, k):
            return X[self.rows[k]], Y[self.rows[k]]

    return Batches()


IN_ORDER = {
    "arrays": lambda: (X, Y),
    "list": lambda: [X, Y],
    "plain lists": lambda: (X.tolist(), Y.tolist()),
    "tensors": lambda: (torch.tensor(X, requires_grad=True).bfloat16(), torch.tensor(Y)),
    "dict": lambda: {"x": X, "labels": Y},
    "batches": lambda: [(X[:4], Y[:4]), (X[4:], Y[4:])],
    "dataset": lambda: PAIRS,
    "loader": lambda: tud.DataLoader(PAIRS, 4, True, drop_last=True, generator=own_generator()),
    "sampler": lambda: tud.DataLoader(PAIRS, 3, sampler=tud.SubsetRandomSampler(range(10))),
    "tf.data": tf_data,
    "batched tf.data": lambda: tf_data().batch(4).prefetch(1),
    "whole batches": lambda: tf_data().batch(5, drop_remainder=True).map(lambda x, y: (x, y)),
    "unbatched again": lambda: tf_data().batch(4).unbatch(),
}
SHUFFLED = {
    "stream": Stream,
    "streaming loader": lambda: tud.DataLoader(Stream(), 4),
    "generator": shuffled_batches,
    "tf.data": lambda: tf_data().shuffle(10).batch(4),
    "PyDataset": py_dataset,
}


@pytest.mark.parametrize("make", IN_ORDER.values(), ids=IN_ORDER)
def test_examples_come_in_their_own_order(make):
    for most in (None, 7):
        images = read_examples(make(), most)
        assert_array_equal(images.x, X[:most])
        assert_array_equal(images.labels, Y[:most])


@pytest.mark.parametrize("make", SHUFFLED.values(), ids=SHUFFLED)
@pytest.mark.parametrize("most, count", [(None, 10), (4, 4)])
def test_shuffled_examples_come_the_same_every_time(make, most, count):
    images = read_examples(make(), most)
    assert len(set(images.labels)) == count
    assert_array_equal(images.x, X[images.labels])
    assert images.digest() == read_examples(make(), most).digest()


@pytest.mark.parametrize("make", IN_ORDER.values(), ids=IN_ORDER)
def test_further_examples_are_drawn_from_all_the_rest(make):
    draws = [read_examples(make(), 3, drawn=2, seed=seed) for seed in range(30)]
    for examples in draws:
        assert examples.labels[:3].tolist() == [0, 1, 2] and len(set(examples.labels)) == 5
        assert_array_equal(examples.x, X[examples.labels])
    assert {label for examples in draws for label in examples.labels[3:]} == set(range(3, 10))


@pytest.mark.parametrize("make", [*IN_ORDER.values(), *SHUFFLED.values()])
def test_calibration_examples_come_in_a_random_order_that_repeats(make):
    examples = read_calibration(make(), 50)
    assert sorted(examples.labels) == list(Y) != list(examples.labels)
    assert read_calibration(make(), 4).digest() == read_calibration(make(), 4).digest()


def test_calibration_reads_only_what_it_takes_of_a_huge_set():
    class Huge(tud.Dataset):
        reads = 0

        def __len__(self):
            return 10**10

        def __getitem__(self, k):
            Huge.reads += 1
            return X[0], k // 10**9

    for data in (Huge(), tud.DataLoader(Huge(), 32), tud.DataLoader(Huge(), 32, shuffle=True)):
        Huge.reads = 0
        assert set(read_calibration(data, 200).labels) == set(range(10)) and Huge.reads == 200


def test_calibration_says_when_it_cannot_reach_the_end_and_names_its_argument():
    with pytest.warns(UserWarning, match="drawn from the first 100,000"):
        assert len(read_calibration(itertools.repeat(np.ones((5000, 2))), 20)) == 20
    with pytest.raises(InputError, match=r"^calibration: cannot read a str.*plan\.source"):
        read_calibration("x.npy", 20)


def collated(lengths, left=False):
    """As a tokenizer's collator pads them, with the token 99."""
    mask = np.arange(max(lengths)) < np.array(lengths)[:, None]
    ids = np.where(mask, 1 + np.arange(max(lengths)), 99)
    batch = {"input_ids": ids, "attention_mask": mask * 1, "labels": np.where(mask, ids % 2, -100)}
    if left:
        shifts = max(lengths) - np.array(lengths)
        return {key: np.array(list(map(np.roll, rows, shifts))) for key, rows in batch.items()}
    return batch


@pytest.mark.parametrize("left", [False, True])
def test_batches_of_different_lengths_are_padded_as_their_collator_would(left):
    groups = [[2, 2], [3, 5, 1], [4, 2]]
    batches = [collated(lengths, left) for lengths in groups]
    batches[1] = dict(reversed(batches[1].items()))
    found, whole = read_examples(batches), collated([2, 2, 3, 5, 1, 4, 2], left)
    assert found.names == ("input_ids", "attention_mask")
    assert_array_equal(found.arrays, list(whole.values()))


def test_padding_that_no_batch_shows_is_guessed_with_a_warning():
    with pytest.warns(UserWarning, match="zeros were added on the right"):
        assert read_examples([collated([1]), collated([2])]).x.tolist() == [[1, 0], [1, 2]]


def test_drawn_examples_show_how_to_pad_the_first_ones():
    loader = tud.DataLoader([1, 1, 2, 2, 3, 4], 2, collate_fn=lambda rows: collated(rows, True))
    found = read_examples(loader, 4, drawn=2)[:4]
    assert_array_equal(found.x, collated([1, 1, 2, 2, 4], left=True)["input_ids"][:4])


def test_padding_that_is_not_safe_is_refused():
    short, long = collated([1, 2]), collated([3, 4])
    cases = {
        "both sides": [short, collated([3, 4], left=True)],
        "example 2 .*attention_mask": [{"input_ids": b["input_ids"]} for b in (short, long)],
        "example 2 .*pad": [short | {"z": np.ones((2, 7))}, long | {"z": np.ones((2, 8))}],
    }
    for message, batches in cases.items():
        with pytest.raises(InputError, match=message):
            read_examples(batches)


def test_augmentation_repeats_and_leaves_the_generators_alone():
    class Noisy(tud.Dataset):
        def __len__(self):
            return 10

        def __getitem__(self, k):
            return torch.rand(3) + np.random.rand() + random.random(), k

    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first = read_examples(tud.DataLoader(Noisy(), 4, shuffle=True))
    assert torch.equal(before[0], torch.get_rng_state()) and before[2] == random.getstate()
    assert_array_equal(before[1], np.random.get_state()[1])
    torch.rand(1), np.random.rand(), random.random()
    assert first.digest() == read_examples(tud.DataLoader(Noisy(), 4, shuffle=True)).digest()


def test_several_inputs_and_a_loaders_own_subset_and_collation():
    by_name = read_examples(({"a": X, "b": Y}, Y))
    assert by_name.names == ("a", "b") and by_name.more[0].dtype == np.int64
    assert read_examples(((X, -X),)).labels is None
    assert_array_equal(read_examples(((X, -X), Y)).more[0], -X)
    loader = tud.DataLoader(
        PAIRS,
        2,
        sampler=tud.SubsetRandomSampler([7, 2, 5]),
        collate_fn=lambda items: -torch.stack([x for x, _ in items]),
    )
    assert_array_equal(read_examples(loader).x, -X[[2, 5, 7]])


def test_endless_data_needs_a_count():
    for make in (lambda: itertools.repeat((X, Y)), lambda: tf_data().repeat().batch(3)):
        assert len(read_examples(make(), 25)) == 25
        with pytest.raises(InputError, match=r"does not end.*data\.count"):
            read_examples(make())


@pytest.mark.parametrize(
    "data, cause",
    [
        ((X, Y[:3]), r"\(10, 3\), \(3,\)"),
        ((X, X, Y), "3 parts"),
        ([(X, Y), (X[:, :2], Y)], r"example 10 .*\(2,\).*pad"),
        (iter([]), "no examples"),
        ((X, np.array(["a"] * 10)), "labels are of type"),
        ("x.npy", "cannot read a str"),
    ],
)
def test_unreadable_data_is_explained(data, cause):
    with pytest.raises(InputError, match=f"^data: .*{cause}"):
        read_examples(data)


def test_preparing_keeps_tokens_and_finds_the_channels():
    tokens = Examples(np.array([[2**24 + 1, 3]]))
    assert prepare(tokens, [], "x", keep_integers=True).x[0, 0] == 2**24 + 1
    assert prepare(tokens, [], "x").x.dtype == np.float32
    cube, steps = Examples(np.zeros((1, 3, 3, 3), np.uint8)), [("subtract", [1, 2, 3])]
    assert_array_equal(prepare(cube, steps, "x").x[0, 0, 0], [-1, -2, -3])
    first = prepare(cube, steps, "x", channels_first=True, keep_integers=True)
    assert_array_equal(first.x[0, :, 0, 0], [-1, -2, -3])


def test_files_give_several_inputs_and_the_training_batch(tmp_path):
    np.savez(tmp_path / "d.npz", a=X, b=-X, short=X[:3], labels=Y)
    images = read_arrays(str(tmp_path / "d.npz"), None, ["b", "a"], None)
    assert_array_equal(images.inputs, [-X, X])
    with pytest.raises(InputError, match=r"^data\.images_key: 'short'"):
        read_arrays(str(tmp_path / "d.npz"), None, ["a", "short"], None)
    (tmp_path / "data_batch_1.bin").write_bytes(bytes([7] * 3073))
    assert read_cifar10(tmp_path, training=True).labels.tolist() == [7]
