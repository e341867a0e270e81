import gzip
import itertools
import tracemalloc

import h5py
import numpy as np
import pandas as pd
import pytest

from analog_gsa import InputError, analyze_table, load_run
from analog_gsa.report import files
from analog_gsa.results.folder import RunFolder
from analog_gsa.tables.source import TableSource
from benchmarks.studies.analytic import ishigami

X, Y = ishigami().sample(3000, np.random.default_rng(0))
FRAME = pd.DataFrame(np.c_[X, Y].round(6), columns=["a", "b", "µ", "y"])
CSV = FRAME.to_csv(index=False, lineterminator="\n")
COUNTER = itertools.count()


@pytest.fixture
def read(tmp_path, monkeypatch):
    """Analyze files, given as paths or as their contents. The page is left out, for speed."""
    monkeypatch.setattr(files, "render", lambda run: "")

    def run(*contents, outputs=("y",), **options):
        paths = []
        for content in contents:
            paths.append(content if hasattr(content, "stem") else tmp_path / f"{len(paths)}.csv")
            if paths[-1] is not content:
                paths[-1].write_bytes(content if isinstance(content, bytes) else content.encode())
        out = tmp_path / f"out{next(COUNTER)}"
        return analyze_table(paths, output=outputs, out=out, progress=False, **options)

    return run


def assert_same(run, clean):
    np.testing.assert_allclose(run.first_order(), clean.first_order(), atol=1e-9)


def with_line(number, text):
    lines = CSV.split("\n")
    lines[number - 1] = text
    return "\n".join(lines)


def test_indices_are_right_even_when_the_file_is_sorted(read):
    x, y = ishigami().sample(40_000, np.random.default_rng(1))
    frame = pd.DataFrame(np.c_[x, y], columns=[*"abcy"]).sort_values("a")
    found = read(frame.to_csv(index=False))
    error = RunFolder(found.folder).results().arrays("y").columns.standard_error
    assert (abs(found.first_order() - ishigami().first_order) < 4 * error + 1e-3).all()
    assert found.priority()["input"].tolist()[:2] == ["b", "a"]


@pytest.mark.parametrize(
    "content",
    [
        CSV.replace("\n", "\r\n").encode("utf-8-sig"),
        CSV.replace(",", "\t").encode("utf-16"),
        CSV.encode("utf-16-le"),
        CSV.encode("cp1252"),
        CSV.replace("\n", "\r"),
        FRAME.to_csv(index=False, sep=";", decimal=","),
        FRAME.to_csv(index=False, decimal=","),
        "sep=;\n" + CSV.replace(",", ";"),
        "Read-back of chip 7, at 25 C\ny\n\n" + CSV,
        CSV.replace("\n", "\n,,,\n\n"),
        CSV.replace("\n", ",\n"),
        CSV.replace(",", " , "),
        "# " + CSV.replace(",", "  "),
        CSV.replace("-", "\u2212"),
        FRAME.to_csv(),
        FRAME.rename_axis("Sample ID").to_csv(),
        FRAME.assign(tag=[f"chip-{k}" for k in range(3000)]).to_csv(index=False),
        FRAME[:999].to_csv(index=False) + FRAME[999:].to_csv(index=False),
    ],
    ids=itertools.count(),
)
def test_files_as_people_save_them(content, read):
    found = read(content)
    assert_same(found, read(CSV))
    assert RunFolder(found.folder).results().input_names == ["a", "b", "µ"]


def test_a_second_file_may_order_its_columns_otherwise(read):
    second = FRAME[1000:][["y", "µ", "a", "b"]].to_csv(sep="\t")
    assert_same(read(FRAME[:1000].to_csv(index=False), second), read(CSV))


def test_binary_formats(read, tmp_path, monkeypatch):
    clean, values = read(CSV), FRAME.to_numpy()
    monkeypatch.setattr(TableSource, "block_rows", 700)
    FRAME.set_index(FRAME.index * 2 % 6001).to_parquet(tmp_path / "a.parquet")
    np.save(tmp_path / "records.npy", FRAME.to_records(index=False))
    np.savez_compressed(tmp_path / "a.npz", g=np.asfortranarray(values[:, :3]), y=values[:, 3])
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["chip/g"], file["y"], file["temperature"] = values[:, None, :3], values[:, 3], 25
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV.encode()))
    for name in ("a.parquet", "records.npy", "a.npz", "a.h5", "a.csv.gz"):
        assert_same(read(tmp_path / name), clean)
    for order in "CF":
        np.save(tmp_path / "plain.npy", values.copy(order))
        assert_same(read(tmp_path / "plain.npy", outputs=("3",)), clean)
    assert_same(read(CSV.partition("\n")[2], outputs=("3",)), clean)


def test_text_categories_get_a_bin_each(read, rng):
    kind = rng.choice(["TiN", "Pt", "=W"], 3000)
    kind[1234] = "rare"
    frame = FRAME.assign(kind=kind, y=(kind == "Pt") + 9.0 * (kind == "rare"))
    assert read(frame.to_csv(index=False)).first_order()[3] == pytest.approx(1)


def test_missing_values_are_refused_or_dropped(read):
    lines = CSV.split("\n")
    holed = "\n".join([*lines[:6], "1,,3,4", *lines[6:-1], "1,2,3,NA", "1,inf,3,4"])
    with pytest.raises(InputError, match=r"3 row.*0\.csv, line 7, in column 'b'.*drop_missing"):
        read(holed)
    dropped = read(holed, drop_missing=True)
    assert_same(dropped, read(CSV))
    assert dropped.summary["dropped_rows"] == 3
    assert "Dropped 3 row" in dropped.summary["warnings"][0]


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        ([with_line(900, "1,x7,3,4")], "line 900: 'x7' in column 'b'"),
        ([with_line(2, "V,V,V,A")], "line 2: 'V'"),
        ([with_line(9, "1,2,3,4,5")], "line 9 has 5 cells"),
        ([with_line(9, '1,"2,5",3,4')], "line 9: '2,5' has another decimal mark"),
        ([with_line(1, "a,b,c,yy")], "Did you mean 'yy'"),
        ([with_line(1, "a,a,c,y")], "two columns called 'a'"),
        ([CSV, with_line(1, "a,b,c,y")], r"1\.csv lacks the column 'µ'"),
        (["a;y\n1,234;2\n5,678;3\n"], "line 2: .*`decimal`"),
        ([CSV.encode() + b"1,2,3,4\xff"], "line 3002: .*`encoding`"),
        (["a,y\n"], "no rows"),
        ([""], "no rows"),
        ([bytes(range(256))], "not"),
        ([FRAME.assign(y=1).to_csv()], "constant"),
        ([FRAME.assign(y="good").to_csv()], "line 2: column 'y' holds text"),
        ([FRAME.assign(a=FRAME.a.map("{} mS".format)).to_csv()], "without units"),
        ([FRAME.to_csv() + "Total,1,2,3,4"], "line 3002: 'Total' is a summary"),
    ],
    ids=itertools.count(),
)
def test_faults_are_named(contents, message, read):
    with pytest.raises(InputError, match=message):
        read(*contents)


@pytest.mark.parametrize("suffix", ["parquet", "npy", "npz", "h5", "gz"])
def test_damaged_and_missing_files(suffix, read, tmp_path):
    path = tmp_path / f"bad.{suffix}"
    for _ in range(2):
        with pytest.raises(InputError, match=rf"Cannot read .*bad\.{suffix}"):
            read(path)
        path.write_text("something else entirely")


def test_a_wild_output_is_named(read):
    (warning,) = (
        w
        for w in read(with_line(77, "1,2,3,9999")).summary["outputs"]["y"]["warnings"]
        if "One value" in w
    )
    assert "0.csv, line 77" in warning


def test_the_folder_tells_of_groups_and_of_a_sum_over_one(read, rng):
    reads = FRAME[:300].loc[np.repeat(np.arange(300), 3)].assign(heat=rng.normal(size=900))
    found = read(reads.assign(y=reads.a + reads.heat).to_csv(index=False))
    assert "300 groups of 3 rows" in found.summary["notes"][0]
    assert {*found.priority()["input"][:2]} == {"a", "heat"}
    twins = read(FRAME.assign(twin=-FRAME.a, y=FRAME.a).to_csv(index=False))
    assert "cannot exceed 1" in twins.summary["outputs"]["y"]["warnings"][-1]


def test_too_many_columns_are_refused_from_the_header(read, tmp_path):
    with h5py.File(tmp_path / "wide.h5", "w") as file:
        file.create_dataset("g", (10**6, 10**9), "f4", chunks=(1, 1000))
    with pytest.raises(InputError, match=r"would need [\d,.e+]+ GB"):
        read(tmp_path / "wide.h5")


def test_memory_does_not_grow_with_the_file(read, tmp_path, rng):
    read(CSV)  # compiles
    np.save(tmp_path / "big.npy", rng.random((2_000_000, 5)))
    tracemalloc.start()
    read(tmp_path / "big.npy", outputs=("4",))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < (tmp_path / "big.npy").stat().st_size / 5


def test_the_command_writes_a_run_folder(command, tmp_path, rng):
    frame = FRAME.rename(columns={"a": "=a<b>"}).assign(kind=rng.choice(["$", "b"], 3000), z=Y**2)
    frame.to_csv(tmp_path / "a.csv", index=False)
    out = tmp_path / "out"
    status, printed = command("analyze", tmp_path / "a.csv", "--output", "y", "z", "--out", out)
    assert status == 0, printed
    assert list(load_run(out).summary["outputs"]) == ["y", "z"]
    assert "'=a<b>" in pd.read_csv(out / "priority.csv").input.tolist()
    assert command("report", out)[0] == command("export", out, "-o", tmp_path / "a.json")[0] == 0
    assert "=a&lt;b&gt;" in (out / "report.html").read_text()
    assert "analog-gsa run" in command("verify", out)[1]
