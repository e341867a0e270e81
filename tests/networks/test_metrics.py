"""The metrics on hand-made outputs, against PyTorch's losses and its derivatives of them."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit, softmax

from analog_gsa.errors import InputError
from analog_gsa.networks.metrics.standard import CrossEntropy, MeanOutput, SquaredError, TopK
from analog_gsa.networks.outputs import Outputs

torch = pytest.importorskip("torch")
F = torch.nn.functional
N, TOKENS, CLASSES = 6, 4, 3
MASK = np.arange(TOKENS) < np.array([[4], [1], [3], [2], [4], [2]])


def outputs_of(*unnamed, mask=None, **named):
    arrays = {str(k): array for k, array in enumerate(unnamed)} | named
    joined = np.hstack([array.reshape(len(array), -1) for array in arrays.values()])
    return Outputs(joined, {name: array.shape[1:] for name, array in arrays.items()}, mask)


def rows_of(outputs, rows):
    mask = None if outputs.mask is None else outputs.mask[rows]
    return Outputs(outputs.joined[rows], outputs.shapes, mask)


def numeric_slopes(values, outputs):
    """Each example's value depends on its own row alone, so a whole column can move at once."""

    def at(step):
        return values(replace(outputs, joined=outputs.joined + step))

    return np.transpose([(at(s) - at(-s)) / 2e-6 for s in 1e-6 * np.eye(outputs.joined.shape[1])])


@dataclass
class Case:
    logits: np.ndarray
    labels: np.ndarray
    axis: int | None
    """The class axis of a batch; None for yes-or-no decisions."""
    mask: np.ndarray | None = None

    def outputs(self, probabilities=False):
        array = self.logits
        if probabilities:
            array = expit(array) if self.axis is None else softmax(array, axis=self.axis)
        return outputs_of(features=np.ones((N, 2)), logits=array, mask=self.mask)

    def counted(self, logits):
        """PyTorch's logits and labels of the decisions that count, a row each."""
        labels = torch.tensor(self.labels)
        if self.axis is not None:
            labels = labels.movedim(self.axis, -1) if labels.ndim == logits.ndim else labels
            logits = logits.movedim(self.axis, -1)
        if self.mask is not None:
            logits, labels = logits[torch.tensor(self.mask)], labels[torch.tensor(self.mask)]
        if self.axis is None:
            logits, labels = logits.flatten(), labels.flatten().double()
            return logits[labels != -100], labels[labels != -100]
        if labels.ndim == logits.ndim:
            return logits.flatten(0, -2), labels.flatten(0, -2).double()
        logits, labels = logits.flatten(0, -2), labels.flatten()
        return logits[labels != -100], labels[labels != -100]

    def loss(self, logits):
        loss = F.binary_cross_entropy_with_logits if self.axis is None else F.cross_entropy
        return loss(*self.counted(logits))

    def margins(self, logits):
        logits, labels = self.counted(logits)
        if self.axis is None:
            return torch.where(labels > 0.5, logits, -logits)
        own = F.one_hot(labels.argmax(1) if labels.ndim > 1 else labels, CLASSES).bool()
        return logits[own] - logits.masked_fill(own, -torch.inf).amax(1)


def make_cases():
    rng = np.random.default_rng(0)

    def logits(*shape):
        return rng.normal(size=(N, *shape))

    def numbers(*shape, below=CLASSES):
        return rng.integers(below, size=(N, *shape))

    def ignoring(labels):
        return np.where(np.arange(labels.size).reshape(labels.shape) % 3 == 1, -100, labels)

    eye, tokens = np.eye(CLASSES), (TOKENS, CLASSES)
    return {
        "class numbers": Case(logits(CLASSES), numbers(), 1),
        "ignored examples": Case(logits(CLASSES), ignoring(numbers()), 1),
        "one-hot": Case(logits(CLASSES), eye[numbers()], 1),
        "soft": Case(logits(CLASSES), softmax(logits(CLASSES), axis=1), 1),
        "binary": Case(logits(1), numbers(below=2), None),
        "tags": Case(logits(5), numbers(5, below=2).astype(bool), None),
        "soft tags": Case(logits(5), expit(logits(5)), None),
        "ignored tags": Case(logits(5), ignoring(numbers(5, below=2)), None),
        "binary mask": Case(logits(1, 4, 5), numbers(4, 5, below=2).astype("u1"), None),
        "pixels, classes first": Case(logits(CLASSES, 2, 4), ignoring(numbers(2, 4)), 1),
        "pixels, classes last": Case(logits(2, 4, CLASSES), numbers(2, 4), 3),
        "one-hot pixels": Case(logits(CLASSES, 2, 4), np.moveaxis(eye[numbers(2, 4)], 3, 1), 1),
        "tokens": Case(logits(*tokens), numbers(TOKENS), 2, MASK),
        "ignored tokens": Case(logits(*tokens), ignoring(numbers(TOKENS)), 2, MASK),
        "tokens, classes first": Case(logits(CLASSES, TOKENS), numbers(TOKENS), 1, MASK),
        "one-hot tokens": Case(logits(*tokens), eye[numbers(TOKENS)] * MASK[..., None], 2, MASK),
        "tags of tokens": Case(logits(*tokens), numbers(*tokens, below=2), None, MASK),
        "binary tokens": Case(logits(TOKENS), numbers(TOKENS, below=2) * MASK, None, MASK),
    }


CASES = make_cases()
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def checked(metric, outputs, labels):
    metric.check(outputs, labels)
    return metric


@every_case
@pytest.mark.parametrize("probabilities", [False, True])
def test_class_metrics_and_their_slopes_are_pytorchs(case, probabilities):
    outputs = case.outputs(probabilities)
    leaf = torch.tensor(outputs["logits"], requires_grad=True)
    logits = leaf if not probabilities else leaf.logit() if case.axis is None else leaf.log()
    loss, margins = case.loss(logits), case.margins(logits)
    expected = {
        CrossEntropy("m", None): (loss, loss),
        TopK("m", None, 1): ((margins > 0).double().mean(), (margins / 0.5).sigmoid().mean()),
    }
    for metric, (value, smooth) in expected.items():
        metric.check(outputs, case.labels)
        values = metric.values(outputs, case.labels)
        assert values.shape == (N,) and values.mean() == pytest.approx(value.item())
        (slope,) = torch.autograd.grad(smooth, leaf, retain_graph=True)
        slopes = replace(outputs, joined=metric.slopes(outputs, case.labels, 0.5) / N)
        assert_allclose(slopes["logits"], slope, atol=1e-9)
        assert not slopes["features"].any() and "'logits'" in metric.notes[0]


@every_case
def test_subsets_are_unbiased_and_other_sets_have_their_own_mean(case):
    outputs = case.outputs()
    metric = checked(CrossEntropy("m", None), outputs, case.labels)
    pairs = map(list, itertools.combinations(range(N), 2))
    means = [metric.values(rows_of(outputs, rows), case.labels[rows]).mean() for rows in pairs]
    assert np.mean(means) == pytest.approx(case.loss(torch.tensor(case.logits)).item())
    mask = None if case.mask is None else case.mask[1:4]
    part = Case(case.logits[1:4], case.labels[1:4], case.axis, mask)
    score = metric.score(rows_of(outputs, slice(1, 4)), part.labels)
    assert score == pytest.approx(part.loss(torch.tensor(part.logits)).item())


@every_case
def test_probes_have_the_hessian_of_the_loss_on_own_labels_as_covariance(case):
    outputs = case.outputs()
    metric = checked(CrossEntropy("m", None), outputs, case.labels)
    own = metric.own_labels(outputs)
    assert checked(TopK("m", None, 1), outputs, case.labels).score(outputs, own) == pytest.approx(1)
    width, size = metric.probe_width(outputs), case.logits[0].size
    # A probe is linear in its signs, so unit vectors give the covariance exactly.
    probes = np.array([metric.probe(outputs, np.tile(unit, (N, 1))) for unit in np.eye(width)])
    probes = probes[..., outputs.span("logits")]
    loss = replace(case, labels=own).loss
    hessian = torch.autograd.functional.hessian(loss, torch.tensor(case.logits))
    blocks = np.einsum("ninj->nij", hessian.numpy().reshape(N, size, N, size))
    assert_allclose(np.einsum("sni,snj->nij", probes, probes) / N, blocks, atol=1e-9)


def test_a_probe_takes_sequences_of_another_length(rng):
    case = CASES["tokens"]
    metric = checked(TopK("m", None, 1), case.outputs(), case.labels)
    mask = np.array([[True, True, False], [True] * 3])
    outputs = outputs_of(logits=rng.normal(size=(2, 3, CLASSES)), mask=mask)
    probe = metric.probe(outputs, rng.choice([-1, 1], (2, metric.probe_width(outputs))))
    assert_array_equal(probe.reshape(2, 3, CLASSES).any(axis=2), mask)


@pytest.mark.parametrize(
    ("name", "head"),
    [
        ("class numbers", None),
        ("tags", "sigmoid"),
        ("binary mask", None),
        ("tokens", None),
        ("tokens, classes first", None),
    ],
)
def test_without_labels_the_output_alone_tells_its_kind(name, head):
    case = CASES[name]
    outputs, metric = outputs_of(case.logits, mask=case.mask), TopK("m", head, 1)
    own = metric.own_labels(outputs)
    assert own.size == case.labels.size
    assert checked(metric, outputs, own).score(outputs, own) == pytest.approx(1)


def test_a_plain_classifier_needs_no_note_and_its_one_hot_labels_change_nothing(rng):
    outputs, truth = outputs_of(rng.normal(size=(50, 6)).astype("f4")), rng.integers(6, size=50)
    for make in (lambda: CrossEntropy("m", "softmax"), lambda: TopK("m", None, 3)):
        forms = truth, truth[:, None].astype("f4"), np.eye(6)[truth]
        found = [(checked(make(), outputs, labels), labels) for labels in forms]
        assert not any(metric.notes for metric, _ in found)
        assert len({metric.values(outputs, y).tobytes() for metric, y in found}) == 1
        assert len({metric.slopes(outputs, y, 1).tobytes() for metric, y in found}) == 1


def test_top_k_has_the_slopes_of_its_smooth_stand_in(rng):
    outputs, truth = outputs_of(rng.normal(size=(50, 6))), rng.integers(6, size=50)

    def smooth(outputs, temperature=0.5):
        others = np.sort(np.where(np.eye(6)[truth], -np.inf, outputs.joined), axis=1)
        return expit((outputs.joined[np.arange(50), truth] - others[:, -3]) / temperature)

    metric = checked(TopK("m", None, 3), outputs, truth)
    assert_allclose(smooth(outputs, 1e-6), metric.values(outputs, truth), atol=1e-5)
    assert_allclose(metric.slopes(outputs, truth, 0.5), numeric_slopes(smooth, outputs), atol=1e-5)


@pytest.mark.parametrize("labels", [np.array([1, 0, 0]), np.eye(2)[[1, 0, 0]]])
def test_a_single_output_is_a_binary_classifier(labels):
    outputs = outputs_of(np.array([[2.0], [-1], [3]]))
    metric = checked(TopK("m", "sigmoid", 1), outputs, labels)
    assert metric.values(outputs, labels).tolist() == [True, True, False]


def test_the_logits_are_found_by_name_or_come_first_or_are_chosen(rng):
    truth = rng.integers(3, size=200)
    right, wrong = np.eye(3)[truth] - 0.5, np.eye(3)[(truth + 1) % 3] - 0.5
    cases = [
        (outputs_of(right, wrong), None, 1),
        (outputs_of(aux_logits=wrong, logits=right), None, 1),
        (outputs_of(hidden=wrong, class_logits=right), None, 1),
        (outputs_of(wrong, right), 1, 1),
        (outputs_of(wrong, right), "position 1", 1),
        (outputs_of(logits=right, other=wrong), "other", 0),
    ]
    for outputs, key, accuracy in cases:
        assert checked(TopK("m", None, 1, key), outputs, truth).score(outputs, truth) == accuracy
    refused = [
        (outputs_of(wrong, right), None, r"gets 0% .* gets 100%.*'output: 1'"),
        (outputs_of(start_logits=right, end_logits=wrong), None, "several logits"),
        (outputs_of(a=right), "b", r"m\.output: .* no output 'b'. It returns 'a' \(3,\)"),
        (outputs_of(right), 1, "no output 1"),
    ]
    for outputs, key, message in refused:
        with pytest.raises(InputError, match=message):
            TopK("m", None, 1, key).check(outputs, truth)


def test_a_key_settles_a_class_axis_that_cannot_be_told(rng):
    logits = rng.normal(size=(9, 3, 3))
    outputs = outputs_of(logits)
    for key, axis in (("first", 1), ("last", 2)):
        labels = logits.argmax(axis)
        with pytest.raises(InputError, match="'class_axis: first' or 'class_axis: last'"):
            TopK("m", None, 1).check(outputs, labels)
        assert checked(TopK("m", None, 1, None, key), outputs, labels).score(outputs, labels) == 1
    outputs, tags = outputs_of(np.array([[2.0, 1, -1]])), np.array([[1, 0, 0]])
    assert checked(TopK("m", None, 1, None, "none"), outputs, tags).score(outputs, tags) == 2 / 3


@pytest.mark.parametrize(
    ("shape", "head", "k", "labels", "message"),
    [
        ((4, 3), None, 1, [0, 1], r"one class per example.*logits\[:, -1\]"),
        ((3,), None, 1, [0, 3], "not class numbers from 0 to 2; the first is 3, of example 1"),
        ((3,), None, 1, [0, 0.5], "not class numbers"),
        ((2, 3), None, 1, [[0, 1], [-1, 0]], "the first is -1, of example 1.*-100"),
        ((2,), None, 1, [[0, 255], [0, 0]], "not between 0 and 1"),
        ((3,), None, 1, [[0, 1], [1, 0]], r"does not suit labels of shape \(2,\)"),
        ((3,), None, 1, [-100, -100], "nothing to score"),
        ((3,), None, 1, None, "needs labels"),
        ((3,), None, 3, [0, 1], "below the 3 classes"),
        ((3,), None, 2, [[1, 1, 0], [0, 0, 1]], "Use accuracy"),
        ((3,), "softmax", 1, [[1, 1, 0], [0, 0, 1]], "softmax"),
    ],
)
def test_labels_that_do_not_suit_are_refused(shape, head, k, labels, message, rng):
    with pytest.raises(InputError, match=message):
        TopK("m", head, k).check(
            outputs_of(rng.normal(size=(2, *shape))), labels and np.array(labels)
        )


@pytest.mark.parametrize(
    ("head", "width"), [(None, 4), ("softmax", 4), ("sigmoid", 4), ("sigmoid", 1)]
)
def test_slopes_are_derivatives_through_the_head(head, width, rng):
    raw, wanted = rng.normal(size=(2, 9, width))
    cases = [
        (CrossEntropy("m", head), rng.integers(2, size=9)),
        (MeanOutput("m", head, 0), None),
        (MeanOutput("m", head, None), None),
        (SquaredError("m", head, None), wanted),
        (SquaredError("m", head, 0), wanted),
    ]
    outputs = outputs_of(raw)
    for metric, labels in cases:
        metric.check(outputs, labels)
        numeric = numeric_slopes(lambda moved, m=metric, y=labels: m.values(moved, y), outputs)
        assert_allclose(metric.slopes(outputs, labels, 1), numeric, atol=1e-7)


def test_regression_metrics_take_a_number_as_a_column_and_a_name_as_an_output(rng):
    raw, labels = rng.normal(size=(2, 9, 3)).astype("f4")
    outputs, squares = outputs_of(a=raw[:, :2], b=raw[:, 2]), (raw - labels) ** 2
    cases = [
        (MeanOutput("m", "sigmoid", 1), labels, expit(raw[:, 1])),
        (MeanOutput("m", None, "a"), None, raw[:, :2].mean(axis=1)),
        (MeanOutput("m", None, "position 1"), None, raw[:, 2]),
        (SquaredError("m", None, None), labels, squares.mean(axis=1)),
        (SquaredError("m", None, None), labels[:, :2], squares[:, :2].mean(axis=1)),
        (SquaredError("m", None, 1), labels, squares[:, 1]),
        (SquaredError("m", None, 1), labels[:, 1], squares[:, 1]),
        (SquaredError("m", None, "b"), labels[:, 2], squares[:, 2]),
    ]
    for metric, given, expected in cases:
        assert_allclose(checked(metric, outputs, given).values(outputs, given), expected, rtol=1e-5)
        assert metric.notes


@pytest.mark.parametrize("shape", [(TOKENS, 2), (TOKENS,)])
def test_regression_on_sequences_leaves_out_the_padding(shape, rng):
    raw, labels = rng.normal(size=(2, N, *shape))
    labels[~MASK] = -100
    outputs = outputs_of(raw, mask=MASK)
    expected = {SquaredError("m", None, None): ((raw - labels)[MASK] ** 2).mean()}
    if len(shape) > 1:
        expected[MeanOutput("m", None, None)] = raw[MASK].mean()
    for metric, mean in expected.items():
        assert checked(metric, outputs, labels).values(outputs, labels).mean() == pytest.approx(
            mean
        )
        numeric = numeric_slopes(lambda moved, m=metric: m.values(moved, labels), outputs)
        assert_allclose(metric.slopes(outputs, labels, 1), numeric, atol=1e-7)
        probe = metric.probe(outputs, np.ones(outputs.joined.shape)).reshape(raw.shape)
        assert probe[MASK].all() and not probe[~MASK].any()
