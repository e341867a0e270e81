import subprocess
import sys

import h5py
import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from analog_gsa import InputError
from analog_gsa.experiment.schema import EstimatorSection
from analog_gsa.study.analysis.estimate import estimate_table
from analog_gsa.tables.columns import read_columns
from analog_gsa.tables.source import Options, TableSource

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(400, 3)).round(6), columns=[*"abc"])
FRAME["kind"] = RNG.choice(["TiN", "Pt", "é"], 400)
FRAME["y"] = (FRAME.a + (FRAME.kind == "Pt") + RNG.normal(size=400)).round(6)
INPUTS, IDS = FRAME.drop(columns="y"), np.arange(400)


@pytest.fixture
def read(tmp_path):
    """Estimate from paths, frames or texts."""

    def run(*contents, **options):
        paths = [c if hasattr(c, "stem") else tmp_path / f"{k}.csv" for k, c in enumerate(contents)]
        for content, path in zip(contents, paths, strict=True):
            if path is not content:
                text = content if isinstance(content, str) else content.to_csv(index=False)
                path.write_text(text, encoding="utf-8")
        return estimate_table(paths, Options(("y",), **options), EstimatorSection(), False)

    return run


def assert_same(found, clean):
    np.testing.assert_allclose(found.result.first_order, clean.result.first_order, atol=1e-9)


def test_only_a_wholly_empty_column_is_left_out(read, monkeypatch):
    monkeypatch.setattr(TableSource, "block_rows", 100)
    found = read(FRAME.assign(comment=None))
    assert_same(found, read(FRAME))
    assert found.notes == ("Left out as empty: comment.",)
    with pytest.raises(InputError, match=r"399 row.*'late'"):
        read(FRAME.assign(late=[None] * 399 + [1.0]))


def test_spellings_of_a_category_are_one(read):
    other = FRAME.kind.map({"TiN": "ti\u00a0n", "Pt": " PT ", "é": "E\u0301"})
    found = read(FRAME.assign(kind=FRAME.kind.where(IDS % 2 == 0, other)))
    assert_same(found, read(FRAME))
    assert len(found.categories[3]) == 3
    assert "'PT' = 'Pt'" in found.notes[0]


def test_a_row_of_units_is_named(read):
    text = FRAME.to_csv(index=False).replace("\n", "\n[µS],1/s,-,,%\n", 1)
    with pytest.raises(InputError, match=r"line 2: .*row of units \(a: \[µS\].*--skip-units"):
        read(text)
    assert_same(read(text, skip_units=True), read(FRAME))
    with pytest.raises(InputError, match="row of units"):
        read(text.replace("[µS],1/s,-,,%", "-,-,-,,-"))


@pytest.mark.parametrize(("column", "code"), [("b", -9999), ("y", -999.25), ("a", 9.91e37)])
def test_sentinels_are_named(column, code, read):
    holed = FRAME.assign(**{column: FRAME[column].mask(IDS % 100 == 5, code)})
    (warning,) = read(holed).warnings
    assert f"'{column}' is {code:g} in 4 row(s)" in warning
    assert "line 7" in warning
    assert_same(read(holed, missing=(code,), drop_missing=True), read(FRAME[IDS % 100 != 5]))


def test_999_within_a_range_is_a_number(read):
    assert not read(FRAME.assign(b=IDS + 600)).warnings


def test_inputs_and_outputs_in_two_files(read, tmp_path, monkeypatch):
    monkeypatch.setattr(TableSource, "block_rows", 150)
    clean, by_order = read(FRAME), read(FRAME[["y"]].assign(power=1), INPUTS)
    assert_same(by_order, clean)
    assert "order of their rows" in by_order.notes[0]
    assert "power" in by_order.notes[1]
    by_id = read(INPUTS.assign(ID=IDS), FRAME[["y"]].assign(id=IDS).sort_values("y"))
    assert_same(by_id, clean)
    assert "matched by 'ID'" in " ".join(by_id.notes)
    np.save(tmp_path / "x.npy", FRAME[[*"abc"]])
    np.save(tmp_path / "y.npy", FRAME.y)
    assert_same(read(tmp_path / "x.npy", tmp_path / "y.npy"), read(FRAME.drop(columns="kind")))


def test_a_file_of_chips_and_a_file_of_their_reads(read):
    reads = pd.concat([pd.DataFrame({"chip": IDS, "y": FRAME.y})] * 3)
    found = read(INPUTS.assign(chip=IDS), reads)
    assert (found.rows, found.groups) == (1200, 400)
    assert found.result.screen(fdr=0.001).retained[:, 0].tolist() == [True, False, False, True]


def test_two_files_that_do_not_match(read):
    with pytest.raises(InputError, match=r"400 rows of inputs.*399 of outputs"):
        read(INPUTS, FRAME[["y"]][1:])
    inputs, outputs = INPUTS.assign(id=IDS)[:-1], FRAME[["y"]].assign(id=IDS)[1:]
    with pytest.raises(InputError, match=r"2 row.*no partner.*0\.csv, line 2"):
        read(inputs, outputs)
    found = read(inputs, outputs, drop_missing=True)
    assert_same(found, read(FRAME[1:-1]))
    assert found.dropped_rows == 2
    with pytest.raises(InputError, match="repeat in both"):
        read(INPUTS.assign(id=IDS // 2), FRAME[["y"]].assign(id=IDS % 200))
    with pytest.raises(InputError, match=r"1\.csv has no column 'y'"):
        read(FRAME, FRAME.rename(columns={"y": "z"}))


def test_a_workbook_with_a_cover_sheet_a_title_and_empty_rows(read, tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me"])
    sheet, rows = book.create_sheet("Data"), FRAME.to_numpy().tolist()
    for row in [["Chip 7"], [], [*FRAME], *rows[:9], [], *rows[9:]]:
        sheet.append([None, *row])
    book.save(tmp_path / "a.xlsx")
    assert_same(read(tmp_path / "a.xlsx"), read(FRAME))
    sheet["C300"] = "broken"
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(InputError, match="sheet 'Data', row 300: 'broken' in column 'b'"):
        read(tmp_path / "a.xlsx")


def save_v73(path, variables):
    """MATLAB's layout: a 512-byte header, axes reversed, text as UTF-16, cells as references."""
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, value):
            if isinstance(value, str):
                data, kind = np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None], "char"
            elif np.asarray(value).dtype == object:
                cells = [put(f"#refs#/{name}{k}", cell).ref for k, cell in enumerate(value)]
                data, kind = np.array([cells], h5py.ref_dtype), "cell"
            else:
                data, kind = np.atleast_2d(value).T, "double"
            file[name] = data
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
            return file[name]

        for name, value in variables.items():
            put(name, value)


@pytest.mark.parametrize("save", [savemat, save_v73])
@pytest.mark.parametrize("by_columns", [False, True])
def test_matlab_files(save, by_columns, read, tmp_path, monkeypatch):
    monkeypatch.setattr(TableSource, "block_rows", 150)
    x, y = FRAME[[*"abc"]].to_numpy(), FRAME[["y"]].to_numpy()
    numbers = {"g": x.T, "y": y.T} if by_columns else {"g": x, "y": y}
    kind = FRAME.kind.to_numpy(object)
    save(tmp_path / "a.mat", numbers | {"kind": kind, "title": "Chip 7", "volts": 0.2})
    found = read(tmp_path / "a.mat")
    assert found.inputs == ("g[0]", "g[1]", "g[2]", "kind")
    assert_same(found, read(FRAME))


def test_a_matlab_struct(read, tmp_path):
    savemat(tmp_path / "a.mat", {"data": {name: FRAME[name].to_numpy() for name in FRAME}})
    assert_same(read(tmp_path / "a.mat"), read(FRAME))


@pytest.mark.parametrize("suffix", ["xlsx", "mat"])
@pytest.mark.parametrize("content", [None, "", "something else entirely" * 20])
def test_damaged_and_missing_files(suffix, content, read, tmp_path):
    if content is not None:
        (tmp_path / f"bad.{suffix}").write_text(content)
    with pytest.raises(InputError, match=rf"Cannot read .*bad\.{suffix}"):
        read(tmp_path / f"bad.{suffix}")


CELLS = "Layer,note,ROW,G_plus\nconv,1;5,0,1.5e-6\nconv,x,1,\nfc,,2,2.5e-6\n"


@pytest.mark.parametrize(
    ("text", "line"),
    [
        (CELLS, 4),
        ("\ufeff" + CELLS.replace("\n", "\r"), 4),
        ("Chip 7\n\n" + CELLS.replace("\n", "\r\n"), 6),
        (CELLS.replace("fc", "\n,,,\nfc"), 6),
        (CELLS.replace("x", '"two\nlines"'), 5),
        (CELLS.replace(",", "\t").replace(".", ","), 4),
        (CELLS.replace("1,\n", "1,#DIV/0!\n").replace(",", " , "), 4),
        (CELLS.replace("\n", "\n,,-,S\n", 1), 5),
    ],
)
def test_named_columns(text, line, tmp_path):
    (tmp_path / "a.csv").write_bytes(text.encode())
    found = read_columns(tmp_path / "a.csv", ["layer", "row"], ["g_plus", "g_minus"])
    assert found["layer"] == ["conv", "conv", "fc"]
    np.testing.assert_array_equal(
        [found["row"], found["g_plus"]], [[0, 1, 2], [1.5e-6, np.nan, 2.5e-6]]
    )
    assert "g_minus" not in found
    assert found.place(2).endswith(f"a.csv, line {line}")
    assert found.units.get("g_plus") == ("S" if ",S" in text else None)


def test_named_columns_of_other_formats(tmp_path):
    FRAME.to_parquet(tmp_path / "a.parquet")
    FRAME.to_excel(tmp_path / "a.xlsx")
    arrays = {"a": FRAME.a.to_numpy(), "kind": FRAME.kind.to_numpy(str), "other": np.ones(7)}
    np.savez(tmp_path / "a.npz", **arrays)
    savemat(tmp_path / "a.mat", arrays | {"kind": FRAME.kind.to_numpy(object)})
    for path in tmp_path.glob("a.*"):
        found = read_columns(path, ["A", "kind"])
        assert (found["A"].tolist(), found["kind"]) == (FRAME.a.tolist(), FRAME.kind.tolist())
        with pytest.raises(InputError, match="no column 'kinds'"):
            read_columns(path, ["kinds"])


def test_named_columns_of_a_csv_load_nothing_heavy(tmp_path):
    (tmp_path / "a.csv").write_text(CELLS)
    code = (
        "import sys; from analog_gsa.tables.columns import read_columns;"
        "read_columns(sys.argv[1], ['layer', 'g_plus']); print(*sys.modules)"
    )
    loaded = subprocess.check_output([sys.executable, "-c", code, tmp_path / "a.csv"], text=True)
    assert not {*loaded.split()} & {"numba", "scipy", "pandas", "tensorflow", "torch", "h5py"}
