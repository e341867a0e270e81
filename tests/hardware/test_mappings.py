"""Scaling, cores and array sizes in both samplers, against CrossSim's own cores."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydantic import ValidationError

from analog_gsa import InputError
from analog_gsa.crossbar import Crossbar
from analog_gsa.hardware.cores.registry import core_named
from analog_gsa.hardware.device import Device, DeviceKeys
from analog_gsa.hardware.simulators import make_sampler, resolve_simulator
from analog_gsa.hardware.tiles import Tiling

crosssim = pytest.mark.crosssim
BOTH = ["builtin", pytest.param("crosssim", marks=crosssim)]
SEED = np.random.SeedSequence(1)
CELL = {"model": "state-independent", "alpha": 0.02, "Rmin": 1e4, "Rmax": 1e5}
SLICED = {"core": "bit-sliced"}


def sliced(style, bits, slices):
    ours = SLICED | {"slice_style": style, "weight_bits": bits, "slices": slices}
    theirs = {"style": "BITSLICED", "weight_bits": bits}
    return ours, theirs | {"bit_sliced": {"style": style.upper(), "num_slices": slices}}


CORES = [  # our keys, CrossSim's, and cell_bits
    ({"core": "offset"}, {"style": "OFFSET"}, 0),
    ({"core": "offset"}, {"style": "OFFSET"}, 4),
    (*sliced("balanced", 8, 2), 4),
    (*sliced("balanced", 8, 2), 7),
    (*sliced("balanced", 10, 3), 0),
    (*sliced("offset", 16, 8), 2),
    (*sliced("offset", 8, 3), 0),
]


@pytest.fixture
def weights(rng):
    return (rng.normal(size=(1, 60, 40)) * np.geomspace(0.1, 3, 40)).astype("f4")


def sampler_for(simulator, weights, **device):
    return make_sampler(simulator, [Crossbar(0, "a", weights)], [Device(**CELL | device)])


def crosssims_weights(matrix, core=None, cell_bits=7, alpha=0):
    """What a bare CrossSim core holds for `matrix` (rows, columns)."""
    from simulator import AnalogCore, CrossSimParameters

    error = {"enable": True, "model": "NormalIndependentDevice", "magnitude": alpha}
    cell = {"Rmin": 1e4, "Rmax": 1e5, "cell_bits": cell_bits, "clip_conductance": True}
    xbar = {"device": cell | {"programming_error": error}}
    return AnalogCore(matrix.T, CrossSimParameters(core=core or {}, xbar=xbar)).get_matrix().T


def held(sampler, effective=None):
    effective = sampler.targets.effective if effective is None else effective
    return (effective * sampler.layout.mapped[0].gains()).reshape(60, 40)


@crosssim
@pytest.mark.parametrize("simulator", BOTH)
@pytest.mark.parametrize("percentile", [None, 90])
def test_a_scaled_column_is_a_core_of_its_own(simulator, percentile, weights):
    def alone(matrix):
        limit = float(np.percentile(abs(matrix), percentile or 100))
        limits = {"clipping": True, "min": -limit, "max": limit}
        return crosssims_weights(matrix, {"mapping": {"weights": limits}})

    by_layer = sampler_for(simulator, weights, weight_percentile=percentile)
    assert_allclose(held(by_layer), alone(weights[0]), atol=1e-5)
    by_column = sampler_for(simulator, weights, weight_percentile=percentile, scaling="column")
    assert_allclose(
        held(by_column), np.hstack([alone(w[:, None]) for w in weights[0].T]), atol=1e-5
    )
    drawn = by_column.targets.effective_of(by_column.write(SEED, by_column.targets.conductances))
    assert_allclose(by_column.draw([SEED])[0], drawn, atol=3e-7)


@pytest.mark.parametrize("simulator", BOTH)
def test_pruned_columns_keep_their_weights(simulator, weights):
    weights[0, :, 0] = weights[0, 1:, 1] = 0
    sampler = sampler_for(simulator, weights, scaling="column", weight_percentile=90)
    assert_allclose(held(sampler)[:, :2], weights[0, :, :2], atol=1e-7)
    assert abs(held(sampler, sampler.draw([SEED])[0])[:, 0]).max() < 1e-12


def test_a_percentile_is_in_percent():
    with pytest.raises(ValidationError, match=r"in percent.*Write 99\.9,"):
        Device(weight_percentile=0.999)
    with pytest.raises(ValidationError, match="Write 100,"):
        DeviceKeys(weight_percentile=1)


@crosssim
def test_our_scaling_and_a_files_limits(weights, tmp_path):
    limits = {"min": -0.5, "max": 0.5, "clipping": True}
    (path := tmp_path / "p.json").write_text(json.dumps({"core": {"mapping": {"weights": limits}}}))
    keys = {"crosssim_json": str(path), "scaling": "column"}
    with pytest.raises(InputError, match=r"device\.scaling.*weight_percentile"):
        sampler_for("crosssim", weights, **keys)
    sampler = sampler_for("crosssim", weights, **keys, weight_percentile=100)
    assert_allclose(held(sampler), weights[0], atol=1e-5)


@crosssim
@pytest.mark.parametrize(("ours", "theirs", "cell_bits"), CORES)
def test_cores_hold_what_crosssims_do(ours, theirs, cell_bits, weights):
    fast = sampler_for("builtin", weights, **ours, cell_bits=cell_bits)
    real = sampler_for("crosssim", weights, **ours, cell_bits=cell_bits)
    assert fast.targets.core == real.targets.core == core_named(fast.targets.core.name)
    assert len(set(fast.targets.core.device_names)) == len(real.targets.conductances)
    assert_allclose(fast.targets.conductances, real.targets.conductances, atol=1e-6)
    assert_allclose(held(fast), crosssims_weights(weights[0], theirs, cell_bits), atol=1e-5)
    wanted = weights.ravel().astype(float) / fast.layout.mapped[0].gains()
    aimed, _ = fast.targets.aim(wanted, slice(None))
    assert (abs(aimed - fast.targets.conductances).max(axis=0) < 1e-6).mean() > 0.99  # but ties

    from analog_gsa.hardware.crosssim.generator import seeded

    with seeded(SEED):
        bare = crosssims_weights(weights[0], theirs, cell_bits, alpha=0.02)
    ours, theirs = held(fast, fast.draw([SEED])[0]) - held(fast), bare - held(fast)
    own = held(real, real.draw([SEED])[0]) - held(real)
    for errors in (ours, own):
        for power in (1, 2):
            error = np.hypot((errors**power).std(), (theirs**power).std()) / np.sqrt(errors.size)
            assert abs((errors**power).mean() - (theirs**power).mean()) < 4.5 * error


@pytest.mark.parametrize("simulator", BOTH)
@pytest.mark.parametrize(("ours", "_", "cell_bits"), CORES[1::2])
def test_writing_a_cores_targets_is_a_draw(simulator, ours, _, cell_bits, weights):
    sampler = sampler_for(simulator, weights, **ours, cell_bits=cell_bits, rows_max=25)
    written = sampler.write(SEED, sampler.targets.conductances)
    assert_allclose(sampler.targets.effective_of(written), sampler.draw([SEED])[0], atol=1e-6)


@crosssim
@pytest.mark.parametrize("core", [{"core": "offset"}, SLICED | {"slice_style": "offset"}])
def test_writing_follows_a_draw_past_unit_columns_and_random_adcs(core, weights, tmp_path):
    adc = {"model": "RampADC", "bits": 3, "sigma_comparator": 0.1}
    (path := tmp_path / "p.json").write_text(json.dumps({"xbar": {"adc": {"mvm": adc}}}))
    keys = {"crosssim_json": str(path), "offset": "unit-column", "cols_max": 15}
    sampler = sampler_for("crosssim", weights, **core, **keys)
    written = sampler.write(SEED, sampler.targets.conductances)
    assert_allclose(written, sampler.draw_devices(SEED), atol=1e-6)
    assert any("unit column" in caution for caution in sampler.cautions)


@pytest.mark.parametrize("simulator", BOTH)
@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slices": 4}, r"device\.slices: only a bit-sliced core"),
        ({"core": "offset", "weight_bits": 8}, r"device\.weight_bits: only"),
        ({"offset": "digital"}, r"device\.offset: this core has balanced pairs"),
        ({"core": "offset", "cell_bits": 1}, r"device\.cell_bits.*no level but zero"),
        (SLICED | {"cell_bits": 3}, r"device\.cell_bits.*need cells of 4"),
        (SLICED | {"slices": 9}, r"device\.slices: 8 bits cannot"),
    ],
)
def test_cores_are_refused_by_key(simulator, keys, cause, weights):
    with pytest.raises(InputError, match=cause):
        sampler_for(simulator, weights, **keys)


@pytest.mark.parametrize("simulator", BOTH)
def test_layers_share_one_core(simulator, weights):
    crossbars = [Crossbar(0, "a", weights), Crossbar(1, "b", weights)]
    with pytest.raises(InputError, match=r"layers: the core of 'a' is balanced.*'b' is offset"):
        make_sampler(simulator, crossbars, [Device(), Device(core="offset")])
    (caution,) = sampler_for(simulator, weights, **SLICED, slices=8).cautions
    assert "top slice holds nothing" in caution


def test_a_layers_core_brings_its_own_default_levels():
    assert Device().overridden(DeviceKeys(**SLICED)).cell_bits == 0
    assert Device(cell_bits=5).overridden(DeviceKeys(**SLICED)).cell_bits == 5


@crosssim
def test_what_a_unit_column_needs(weights):
    keys = {"core": "offset", "offset": "unit-column"}
    with pytest.raises(InputError, match=r"device\.offset.*shared by all the weights of a row"):
        resolve_simulator("auto", "auto", [Device(**keys)])
    with pytest.raises(InputError, match=r"cannot honour device\.offset: unit-column"):
        resolve_simulator("builtin", "auto", [Device(**keys)])
    with pytest.raises(InputError, match="multiple of slices"):
        sampler_for("crosssim", weights, **keys | sliced("offset", 8, 3)[0])
    with pytest.raises(InputError, match=r"device\.parasitics.*bit-sliced"):
        sampler_for("crosssim", weights, **SLICED, parasitics={"Rp_row": 1})


def test_cells_are_located_in_their_tiles():
    tiling = Tiling.of((7, 5), 3, 3)
    assert tiling == Tiling((0, 2, 4), (0, 2))
    tile, row, column = tiling.locate(np.array([0, 1, 2, 6]), np.array([0, 2, 1, 4]))
    assert_array_equal([tile, row, column], [[0, 1, 2, 5], [0, 1, 0, 2], [0, 0, 1, 2]])
    assert Tiling.of((7, 5), 0, 9) == Tiling((0,), (0,))


@crosssim
def test_tiles_are_crosssims_and_keep_within_the_size():
    shapes = [(rows, 31 - rows) for rows in range(1, 31)]
    crossbars = [Crossbar(k, f"l{k}", np.ones((1, *shape), "f4")) for k, shape in enumerate(shapes)]
    assert make_sampler("crosssim", crossbars[:1], [Device()]).layout.tilings == []
    assert make_sampler("builtin", crossbars[:1], [Device()]).layout.tilings == []
    sizes = [{"rows_max": 5}, {"cols_max": 5}, {"rows_max": 8, "cols_max": 12}]
    for keys in sizes:
        devices = [Device(**keys)] * len(shapes)
        tilings = make_sampler("builtin", crossbars, devices).layout.tilings
        assert tilings == make_sampler("crosssim", crossbars, devices).layout.tilings
        for (rows, columns), tiling in zip(shapes, tilings, strict=True):
            assert np.diff([*tiling.row_starts, rows]).max() <= keys.get("rows_max", rows)
            assert np.diff([*tiling.column_starts, columns]).max() <= keys.get("cols_max", columns)


@crosssim
def test_a_files_tiles_are_reported_as_crosssim_cuts_them(tmp_path):
    (path := tmp_path / "p.json").write_text(json.dumps({"core": {"rows_max": 5}}))
    sampler = sampler_for("crosssim", np.ones((1, 22, 2), "f4"), crosssim_json=str(path))
    assert sampler.layout.tilings == [Tiling((0, 4, 8, 12, 16), (0,))]
    assert "a tile of 6" in sampler.cautions[0]
