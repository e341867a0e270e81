import itertools
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from analog_gsa import InputError, StreamingSobol
from analog_gsa.sobol.bins import Bins
from benchmarks.studies.analytic import ishigami, polynomial, standard_problems

PARTITIONS = ["equidistant", "quantile", "kde", "adaptive"]


def fed(x, y, **options):
    estimator = StreamingSobol(**options)
    estimator.update(x, y)
    return estimator


def indices(x, y, **options):
    return fed(x, y, **options).result().first_order


def all_at_once(x, y, edges):
    """The paper's formula, as plainly as it can be written."""
    found = []
    for values, inner in zip(x.T, edges, strict=True):
        bins = np.searchsorted(inner, values, side="right")
        groups = [y[bins == k] for k in np.unique(bins)]
        within = sum(len(g) * g.var(ddof=1) for g in groups if len(g) > 1) / len(y)
        found.append(1 - within / y.var(ddof=1))
    return np.array(found)


@pytest.mark.parametrize("problem", standard_problems(), ids=lambda p: p.name)
def test_indices_match_the_exact_values(problem, rng):
    result = fed(*problem.sample(200_000, rng), bins=200, initial_samples=50_000).result()
    # Four standard errors, and 0.002 for the variance that lies within 200 bins.
    assert (abs(result.first_order - problem.first_order) < 4 * result.standard_error + 2e-3).all()


def test_exact_spike_slab_indices_are_the_papers():
    assert polynomial("spike-slab").first_order.round(2).tolist() == [0.21, 0.72, 0]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("partition", PARTITIONS[:3])
@pytest.mark.parametrize("problem", standard_problems(), ids=lambda p: p.name)
def test_equals_an_all_at_once_calculation(problem, partition, dtype, rng):
    x, y = problem.sample(5000, rng)
    estimator = fed(x.astype(dtype), y, partition=partition)
    expected = all_at_once(x.astype(dtype), y, estimator.edges)
    assert_allclose(estimator.result().first_order, expected, atol=1e-9, rtol=0)


def test_edges_follow_their_definitions(rng):
    x, y = rng.normal(5, 1, (1000, 1)), rng.random(1000)
    levels = np.arange(1, 10) / 10
    assert_allclose(fed(x, y, bins=10).edges[0], x.min() + np.ptp(x) * levels)
    quantiles = np.quantile(x, levels, method="interpolated_inverted_cdf")
    assert_allclose(fed(x, y, bins=10, partition="quantile").edges[0], quantiles)
    from scipy.stats import gaussian_kde

    kde, edges = gaussian_kde(x[:, 0]), fed(x, y, bins=10, partition="kde").edges[0]
    mass = np.array([kde.integrate_box_1d(x.min(), edge) for edge in (*edges, x.max())])
    assert_allclose(mass[:-1] / mass[-1], levels, atol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_on_and_beside_an_edge_fall_as_a_search_says(dtype, rng):
    edges = np.linspace(*rng.normal([[0], [9]], 1, (2, 700)), 49, axis=1).astype(dtype)
    on = np.take_along_axis(edges.T, rng.integers(49, size=(600, 700)), axis=0)
    x = np.nextafter(on, on + rng.integers(-1, 2, on.shape).astype(dtype))
    y = rng.normal(size=600)
    assert_allclose(indices(x, y, edges=edges), all_at_once(x, y, edges), atol=1e-9, rtol=0)


@given(st.lists(st.integers(0, 700), max_size=6), st.sampled_from(PARTITIONS))
def test_batching_does_not_matter(cuts, partition):
    x, y = polynomial("spike-slab").sample(700, np.random.default_rng(1))
    x[:300, 2] = 0
    options = {"bins": 10, "partition": partition, "initial_samples": 200}
    estimator, whole = StreamingSobol(**options), fed(x, y, **options).result()
    for start, stop in itertools.pairwise([0, *sorted(cuts), 700]):
        estimator.update(x[start:stop], y[start:stop])
        if estimator.samples > 5:
            estimator.result()  # must change nothing
    for name in ("first_order", "ci_low", "ci_high", "p_value"):
        assert_allclose(getattr(estimator.result(), name), getattr(whole, name), atol=1e-9)


@given(st.integers(100, 599), st.floats(-1e6, 1e6))
def test_merging_is_exact(cut, shift):
    x, y = ishigami().sample(600, np.random.default_rng(2))
    x[:, 2] *= np.arange(600).clip(100) - 100  # constant at first, then ever wider
    y[300:] += shift
    first = fed(x[:cut], y[:cut], bins=12, initial_samples=100)
    second = first.spawn()
    second.update(x[cut:], y[cut:])
    before = pickle.dumps(second)
    first.merge(second)
    expected = indices(x, y, bins=12, initial_samples=100)
    assert_allclose(first.result().first_order, expected, atol=1e-9)
    assert pickle.dumps(second) == before


def test_small_batches_may_reuse_their_array_and_change_type(rng):
    x, y = ishigami().sample(2000, rng)
    x = x.astype("f4")
    x[:1500, 2] = 0
    estimator, buffers = StreamingSobol(), [np.empty((20, 3), dtype) for dtype in ("f4", "f8")]
    for start in range(0, 2000, 20):
        buffer = buffers[start // 100 % 2]
        buffer[:] = x[start : start + 20]
        estimator.update(buffer, y[start : start + 20])
    restored = pickle.loads(pickle.dumps(estimator))
    assert_allclose(restored.result().first_order, indices(x, y), atol=1e-9)


def test_rows_that_wait_are_counted_once_when_threads_read_the_sums(rng):
    x, y = rng.random((1000, 20_000), np.float32), rng.random(1000)
    estimator = fed(x[:300], y[:300], initial_samples=300)
    for start in range(300, 1000, 100):
        estimator.update(x[start : start + 100], y[start : start + 100])
        found = estimator.result().first_order
    assert_allclose(found, indices(x, y, initial_samples=300), atol=1e-9)


def test_merging_within_the_initial_sample(rng):
    x, y = ishigami().sample(3000, rng)
    for first, second in ((slice(2800), slice(2800, None)), (slice(2800, None), slice(2800))):
        estimator = fed(x[first], y[first])
        estimator.merge(fed(x[second], y[second]))
        estimator.merge(StreamingSobol())
        assert_allclose(estimator.result().first_order, indices(x, y), atol=1e-9)


def test_merging_other_edges_is_refused(rng):
    first, second = (fed(*ishigami().sample(1500, rng)) for _ in range(2))
    before = pickle.dumps(first)
    with pytest.raises(InputError, match="different bin edges"):
        first.merge(second)
    assert pickle.dumps(first) == before


def test_several_outputs_equal_each_alone(rng):
    x, y = ishigami().sample(3000, rng)
    outputs = np.c_[y, 1e6 + x[:, 2]]
    assert_allclose(indices(x, outputs), np.c_[indices(x, y), indices(x, outputs[:, 1])], atol=1e-9)
    assert indices(x, y[:, None]).shape == (3, 1)


def test_result_before_the_initial_sample_is_full(rng):
    x, y = ishigami().sample(400, rng)
    assert_allclose(indices(x, y), indices(x, y, initial_samples=400), atol=1e-12)


@pytest.mark.parametrize("partition", PARTITIONS)
def test_offsets_and_scales(partition, rng):
    x, y = ishigami().sample(5000, rng)
    plain = indices(x, y, partition=partition)
    assert_allclose(indices(x, y + 1e9, partition=partition), plain, atol=1e-7)
    assert_allclose(indices(x * 1e-8, y, partition=partition), plain, atol=1e-9)
    # Rounding about 1 moves the odd sample across an edge.
    assert_allclose(indices(1 + x * 1e-8, y, partition=partition), plain, atol=1e-3)


def test_a_wild_first_output_costs_no_digits(rng):
    x, y = ishigami().sample(3000, rng)
    y[0] = 1e12
    estimator = StreamingSobol(edges=np.tile(np.linspace(-3, 3, 9), (3, 1)))
    for part in (slice(1), slice(1, None)):
        estimator.update(x[part], y[part])
    assert_allclose(estimator.result().first_order, all_at_once(x, y, estimator.edges), atol=1e-9)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize(
    ("values", "shares", "bins"),
    [
        ([0, 1], [0.5, 0.5], 2),
        ([0, 1], [0.99, 0.01], 2),
        ([0, 1], [0.01, 0.99], 50),
        ([0, 1e-6, 1, 1000], [0.7, 0.1, 0.1, 0.1], 50),
    ],
)
def test_few_valued_inputs_are_resolved_fully(partition, values, shares, bins, rng):
    level = rng.choice(len(values), 4000, p=shares)
    x = np.array(values, float)[level, None]
    assert indices(x, level % 2, bins=bins, partition=partition) == pytest.approx(1, abs=1e-9)


def test_a_point_mass_among_quantiles_has_its_own_bin(rng):
    x = (rng.random(5000) < 0.3) * rng.normal(size=5000)
    assert indices(x[:, None], x == 0, partition="quantile") == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize("partition", PARTITIONS)
@pytest.mark.parametrize("bins", [2, 50])
def test_constant_inputs(partition, bins, rng):
    x = np.c_[np.full(6000, 3.7), np.r_[np.zeros(1000), rng.integers(2, size=5000)]]
    found = indices(x, x[:, 1], bins=bins, partition=partition)
    assert found[0] == 0
    assert found[1] == pytest.approx(1)


@pytest.mark.parametrize("scale", [1e-8, 1, 1e8])
def test_an_input_that_starts_to_vary_is_resolved(scale, rng):
    x = np.r_[np.zeros(1000), rng.normal(0, scale, 9000)]
    estimator = StreamingSobol()
    for part in np.array_split(x, 30):
        estimator.update(part[:, None], part)
    (found,) = estimator.result().first_order
    assert found == pytest.approx(all_at_once(x[:, None], x, estimator.edges)[0], abs=1e-9)
    assert found > 0.99  # bins of at most a third of a deviation lose 1 / 108


def test_two_bins(rng):
    x = rng.random((20_000, 1))
    result = fed(x, x[:, 0], bins=2).result()
    assert abs(result.first_order - 0.75) < 4 * result.standard_error


@pytest.mark.parametrize("seen", [20, 1500])
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda x, y: (np.where(x > 1.9, np.nan, x), y), r"x holds 2 NaN.*row 4, column 1"),
        (lambda x, y: (x, np.where(y == 7, np.inf, y)), r"y holds 1 NaN.*inf at row 7"),
        (lambda x, y: (x[:, :2], y), "takes 3 inputs"),
        (lambda x, y: (x[0], y), r"\(samples, inputs\)"),
        (lambda x, y: (x, y[:-1]), r"must be \(10,\)"),
        (lambda x, y: (x, np.c_[y, y]), "takes 1 output"),
        (lambda x, y: (np.full(x.shape, "a"), y), "real numbers"),
    ],
)
def test_bad_batches_change_nothing(seen, spoil, message, rng):
    estimator = fed(*ishigami().sample(seen, rng))
    x, before = rng.random((10, 3)), pickle.dumps(estimator)
    x[4, 1] = x[8, 0] = 2
    with pytest.raises(InputError, match=message):
        estimator.update(*spoil(x, np.arange(10.0)))
    assert pickle.dumps(estimator) == before


def test_a_constant_output_is_an_error_until_it_varies(rng):
    x = rng.random((1200, 2))
    estimator = fed(x, np.c_[x[:, 0], np.full(1200, 0.1)])
    with pytest.raises(InputError, match=r"1 output.*1,200 samples.*output 1"):
        estimator.result()
    estimator.update(x, x)
    assert estimator.result().first_order.shape == (2, 2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bins": 1}, "from 2"),
        ({"partition": "quantil"}, "Did you mean 'quantile'"),
        ({"edges": [[1, 0]]}, "row 0"),
        ({"edges": [1, 2]}, "inputs, bins - 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(InputError, match=message):
        StreamingSobol(**options)


def test_too_large_a_state_is_refused_with_its_size(monkeypatch):
    monkeypatch.setenv("ANALOG_GSA_MEMORY_GB", "1")
    with pytest.raises(InputError, match=r"would need 40\.8 GB"):
        fed(np.zeros((2, 100_000)), [0, 1], bins=10_000)


def test_data_frames_keep_their_names_in_any_order(rng):
    x, y = ishigami().sample(2000, rng)
    frame = pd.DataFrame(x, columns=["a", "b", "c"])
    estimator = fed(frame[:1200], pd.Series(y[:1200], name="f"))
    estimator.update(frame[["c", "a", "b"]][1200:], y[1200:])
    result = estimator.result()
    assert (result.names, result.output_names) == (("a", "b", "c"), ("f",))
    assert_allclose(result.first_order, indices(x, y), atol=1e-12)
    with pytest.raises(InputError, match="the first is 'c'"):
        estimator.update(frame.rename(columns={"c": "d"}), y)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_batches_are_neither_copied_nor_kept(dtype, rng):
    x, y = rng.random((2000, 1000)).astype(dtype), rng.random(2000)
    estimator = fed(x, y)
    size = len(pickle.dumps(estimator))
    tracemalloc.start()
    estimator.update(x, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 4
    assert len(pickle.dumps(estimator)) < 1.01 * size


def test_known_noise_comes_off_the_denominator(rng):
    x = rng.random((40_000, 2))
    result = fed(x, x.sum(axis=1) + rng.normal(0, 0.4, 40_000)).result(noise_variance=0.16)
    assert (abs(result.first_order - 0.5) < 4 * result.standard_error).all()


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(
        st.floats(-1e30, 1e30) | st.integers(-3, 3).map(float) | st.just(np.inf),
        min_size=1,
        max_size=70,
    ),
    dtype=st.sampled_from([np.float32, np.float64]),
    beside_even_edges=st.booleans(),
)
def test_uneven_edges_of_any_kind_give_the_bins_of_a_search(values, dtype, beside_even_edges):
    uneven = np.sort(values)
    edges = np.array([uneven, np.arange(len(uneven)) if beside_even_edges else uneven])
    on = np.r_[uneven[np.isfinite(uneven)], -1e35, 0.5, 1e35].astype(dtype)
    near = np.r_[on, np.nextafter(on, dtype(np.inf)), np.nextafter(on, dtype(-np.inf))]
    bins = Bins(edges)
    bins.add(np.column_stack([near, near]), np.ones((len(near), 1)), np.zeros(1))
    for inner, counts in zip(edges, bins.counted()[0, :, :, 0], strict=True):
        expected = np.searchsorted(inner, near, side="right")
        assert counts.tolist() == np.bincount(expected, minlength=len(counts)).tolist()
