"""Tables as pandas and PyArrow write them."""

import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from pyarrow import parquet

from analog_gsa.errors import InputError
from analog_gsa.tables.columns import read_columns
from analog_gsa.tables.source import Options
from analog_gsa.tables.table import Table

FRAME = pd.DataFrame(np.random.default_rng(0).random((60, 4)).round(6), columns=list("abcy"))
LEVELS = pd.MultiIndex.from_product([range(6), range(10)])
TWO_ROWS = FRAME.set_axis(pd.MultiIndex.from_arrays([["in", "in", "in", "out"], [*"abcy"]]), axis=1)
PAIRS = FRAME[["a", "b"]].to_numpy().tolist()
SHOTS = pd.Index(np.arange(60) ** 2, name="shot")


def saved(frame, path):
    writer = {".parquet": "to_parquet", ".feather": "to_feather", ".xlsx": "to_excel"}
    getattr(frame, writer.get(path.suffix, "to_csv"))(path)
    return path


def read(*paths, **options):
    table = Table(list(paths), Options(("y",), **options), lambda columns: None, 20)
    return table, np.vstack([np.hstack([rows.x, rows.y]) for rows in table.rows()])


def in_place_of_a_and_b(values):
    return pd.DataFrame({"g": values, "c": FRAME.c, "y": FRAME.y})


EVERYWHERE = {
    "shuffled index": FRAME.set_axis(np.arange(60) * 7 % 61),
    "levels": FRAME.set_axis(LEVELS),
    "three levels": FRAME.set_axis(pd.MultiIndex.from_product([["p", "q"], range(3), range(10)])),
    "dates": FRAME.set_axis(pd.date_range("2024-01-01", periods=60, freq="s", name="when")),
    "two rows": TWO_ROWS,
    "two rows and a name": TWO_ROWS.set_axis(SHOTS),
    "two rows and levels": TWO_ROWS.set_axis(LEVELS.set_names(["lot", "shot"])),
    "decimal": FRAME.assign(a=[Decimal(f"{value:.6f}") for value in FRAME.a]),
}
IN_ARROW = {
    "named index": FRAME.set_axis(SHOTS),
    "named range": FRAME.set_axis(pd.RangeIndex(5, 125, 2, name="shot")),
    "named levels": FRAME.set_axis(LEVELS.set_names(["lot", "shot"])),
    "lists": in_place_of_a_and_b(PAIRS),
    "nested lists": in_place_of_a_and_b([[pair] for pair in PAIRS]),
    "struct": in_place_of_a_and_b([{"a": a, "b": [b]} for a, b in PAIRS]),
    "duration": FRAME.assign(a=pd.to_timedelta(FRAME.a, unit="s")),
    "dictionary": FRAME.astype({"a": "category", "b": "Float64"}),
}


@pytest.mark.parametrize(
    ("kind", "suffix"),
    [(kind, suffix) for kind in EVERYWHERE for suffix in ("csv", "xlsx")]
    + [(kind, suffix) for kind in EVERYWHERE | IN_ARROW for suffix in ("parquet", "feather")]
    + [("duration", "csv")]
    + [("levels", f"csv.{suffix}") for suffix in ("gz", "bz2", "xz", "zip")],
)
def test_the_values_are_read_and_the_index_is_not(kind, suffix, tmp_path):
    _, values = read(saved((EVERYWHERE | IN_ARROW)[kind], tmp_path / f"t.{suffix}"))
    assert_allclose(values, FRAME, atol=1e-8)


def test_a_format_is_known_by_its_first_bytes(tmp_path):
    FRAME.to_parquet(tmp_path / "t.parquet.gzip", compression="gzip")
    with pa.output_stream(tmp_path / "t.csv.zst") as file:
        file.write(FRAME.to_csv().encode())
    for name in ("t.parquet.gzip", "t.csv.zst"):
        assert_allclose(read(tmp_path / name)[1], FRAME)
        assert_allclose(read_columns(tmp_path / name, ["b"])["b"], FRAME.b)


def test_a_partitioned_folder_is_one_table(tmp_path):
    frame = FRAME.assign(heat=np.arange(60) // 20)
    frame.to_parquet(tmp_path / "t", partition_cols=["heat"])
    assert_allclose(read(tmp_path / "t")[1], frame[["a", "b", "c", "heat", "y"]])
    FRAME.assign(more=1).to_parquet(tmp_path / "t/heat=2/z.parquet")
    with pytest.raises(InputError, match="other columns"):
        read(tmp_path / "t")


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "parquet", "feather"])
def test_an_index_can_be_asked_for_by_name(suffix, tmp_path):
    frame = FRAME.set_axis(LEVELS.set_names(["row", "column"]))
    found = read_columns(saved(frame, tmp_path / f"t.{suffix}"), ["row", "column", "a"])
    assert_allclose(np.transpose([*found.values.values()]), frame.reset_index().iloc[:, :3])


def test_two_files_are_matched_by_their_index(tmp_path):
    frame = FRAME.rename_axis("shot")
    inputs = saved(frame[["a", "b", "c"]], tmp_path / "x.parquet")
    outputs = saved(frame[["y"]].sample(frac=1, random_state=0), tmp_path / "y.feather")
    assert_allclose(read(inputs, outputs)[1], FRAME)


def test_a_series_is_matched_by_levels_without_names(tmp_path):
    frame = FRAME.set_axis(LEVELS)
    inputs = saved(frame[["a", "b", "c"]], tmp_path / "x.csv")
    assert_allclose(read(inputs, saved(frame.y[::-1], tmp_path / "out.csv"))[1], FRAME)


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_duration_says_that_it_is_in_seconds(suffix, tmp_path):
    times = pd.to_timedelta([-1.5, 90_000, None, 0.001], unit="s")
    path = saved(pd.DataFrame({"time": times, "g": 1.5}), tmp_path / f"t.{suffix}")
    found = read_columns(path, ["time", "g"])
    assert_allclose(found["time"], [-1.5, 90_000, np.nan, 0.001])
    assert found.units == {"time": "s"}


def test_intervals_are_categories_and_a_missing_list_is_missing(tmp_path):
    bands = pd.arrays.IntervalArray.from_tuples([(0, 1), (1, 2)] * 30)
    frame = in_place_of_a_and_b([None, *PAIRS[1:]]).assign(c=bands)
    table, values = read(saved(frame, tmp_path / "t.parquet"), drop_missing=True)
    assert (table.inputs, [*table.categories], len(values)) == (["g[0]", "g[1]", "c"], [2], 59)


def test_an_index_that_text_does_not_mark_is_pointed_out(tmp_path):
    table, _ = read(saved(FRAME.set_axis(SHOTS), tmp_path / "t.csv"))
    assert "'shot' is taken as an input" in table.notes[0]


@pytest.mark.parametrize(
    ("values", "suffix", "cause"),
    [
        ([*PAIRS[:59], [1.0]], "parquet", "row 59: column 'g' holds a list of 1 values"),
        ([["p", "q"]] * 60, "feather", "'g' holds lists of .*string values"),
        (PAIRS, "csv", "'g' holds lists such as"),
    ],
)
def test_lists_that_cannot_be_read_are_refused_unless_ignored(values, suffix, cause, tmp_path):
    path = saved(in_place_of_a_and_b(values), tmp_path / f"t.{suffix}")
    with pytest.raises(InputError, match=cause):
        read(path)
    assert_allclose(read(path, ignore=("g",))[1], FRAME[["c", "y"]])


def test_other_files_are_refused_by_cause(tmp_path):
    with zipfile.ZipFile(tmp_path / "two.zip", "w") as archive:
        archive.writestr("a.csv", "")
        archive.writestr("b.csv", "")
    FRAME.to_csv(tmp_path / "t.csv.tar.gz")
    FRAME.to_json(tmp_path / "t.json.gz")
    cut = saved(FRAME, tmp_path / "cut.csv.xz")
    cut.write_bytes(cut.read_bytes()[:200])
    pairs = pa.array([[("k", 1.0)]], pa.map_(pa.string(), pa.float64()))
    parquet.write_table(pa.table({"m": pairs, "y": [1.0]}), tmp_path / "map.parquet")
    (tmp_path / "empty").mkdir()
    for name, cause in {
        "two.zip": "holds a.csv, b.csv",
        "t.csv.tar.gz": "Unpack it",
        "t.json.gz": ".json files are not read",
        "cut.csv.xz": "Cannot read",
        "map.parquet": "'m' holds map",
        "empty": "no Parquet file",
    }.items():
        with pytest.raises(InputError, match=cause):
            read(tmp_path / name)
