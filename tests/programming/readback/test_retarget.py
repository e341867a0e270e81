import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from analog_gsa import InputError

COLUMNS = ["layer", "row", "column", "g_plus", "g_minus"]


@pytest.fixture
def chip(linear_run, readback_of):
    """A run, its plan, and a read-back for it."""
    run, x = linear_run(width=60)
    plan = run.plan(9, calibration=x, progress=False)
    return run, plan, pd.DataFrame(readback_of(plan))


def test_files_and_arrays_give_the_same_targets(chip, command, tmp_path):
    run, plan, read = chip
    expected = pd.DataFrame(plan.retarget(read))[COLUMNS]
    assert abs(expected.g_plus - plan.cells()["g_plus"]).max() > 1e-7
    named = read.assign(layer="weight")
    for table in (read.to_numpy(), read.to_records(), read[::-1].to_dict("list"), named):
        assert_allclose(pd.DataFrame(run.stored_plan().retarget(table))[COLUMNS], expected)

    whole_chip = pd.concat([read, pd.DataFrame(plan.cells())]).assign(operator="me")
    untidy = whole_chip.rename(columns=str.upper).to_csv(sep=";", decimal=",", index=False)
    (tmp_path / "read.csv").write_text(f"Chip 7, after round one\n\n{untidy}", encoding="utf-16")
    whole_chip.to_excel(tmp_path / "read.xlsx", index=False)
    for name in ("read.csv", "read.xlsx"):
        status, printed = command(
            "retarget", run.folder, tmp_path / name, "-o", tmp_path / "new.csv"
        )
        assert status == 0 and "Wrote 9 targets" in printed
        written = pd.read_csv(tmp_path / "new.csv")
        assert list(written) == COLUMNS
        assert_allclose(written, expected, rtol=1e-6)


def test_a_chip_without_errors_keeps_its_targets(chip):
    _, plan, _ = chip
    with pytest.warns(UserWarning, match="errors that were read are"):
        found = plan.retarget(plan.reads())
    assert_allclose(found["g_plus"], plan.cells()["g_plus"], rtol=1e-6)


def test_a_shorter_plan_has_its_own_reads_and_shifts(chip):
    _, plan, read = chip
    short = plan.retarget(pd.concat([read, pd.DataFrame(plan.cells())]), top=3)
    assert short["row"].tolist() == plan.cells()["row"][:3].tolist()
    assert len(plan.reads(top=3)["row"]) == 3 * 59


def test_targets_that_hit_the_range_are_reported(chip):
    _, plan, read = chip
    read.loc[read.column == 1, "g_plus"] += 1.5e-5
    with pytest.warns(UserWarning) as caught:
        found = pd.DataFrame(plan.retarget(read))
    assert any("hit the device's range" in str(warning.message) for warning in caught)
    assert set(found.column[found.at_limit]) == {1}
    assert_allclose(found.g_minus[found.at_limit], 1e-4, rtol=1e-6)


def another_network(read):
    shuffled = read.sample(frac=1, random_state=0).reset_index()
    return read.assign(g_plus=shuffled.g_plus, g_minus=shuffled.g_minus)


FAULTS = [
    (lambda t: t[1:], r"lacks 1 of the 171 cells.*layer 0, row \d+, column 0"),
    (lambda t: pd.concat([t, t[4:5]]), r"line 173: layer 0.* is repeated, after .*line 6"),
    (lambda t: t.assign(g_plus=t.g_plus * 1e6, g_minus=t.g_minus * 1e6), "like microsiemens"),
    (lambda t: t.assign(g_plus=t.g_plus * 1e4, g_minus=t.g_minus * 1e4), "like shares of Gmax"),
    (lambda t: t.assign(g_plus=1 / t.g_plus, g_minus=1 / t.g_minus), "nanosiemens|resistances"),
    (another_network, "another network's read-back"),
    (lambda t: t.assign(g_plus=t.g_minus, g_minus=t.g_plus), "devices are swapped"),
    (lambda t: t.assign(layer=3), "line 2: there is no cell at layer 3"),
    (lambda t: t.assign(layer="conv9"), "no analog layer 'conv9'"),
    (lambda t: t.assign(column=t.column + 1), "60 rows and 3 columns"),
    (lambda t: t.assign(g_plus=t.g_plus.where(t.index != 3)), "line 5: .*missing or infinite"),
    (lambda t: t.assign(row=t.row.where(t.index != 3)), "line 5: its layer, row or column is"),
    (lambda t: t.drop(columns="g_minus"), "no column 'g_minus'"),
]


def test_bad_readbacks_are_refused_by_name(chip, tmp_path):
    _, plan, read = chip
    for fault, message in FAULTS:
        fault(read).to_csv(tmp_path / "read.csv", index=False)
        with pytest.raises(InputError, match=rf"read\.csv.*({message})"):
            plan.retarget(tmp_path / "read.csv", tmp_path / "new.csv")
        assert not (tmp_path / "new.csv").exists()
    with pytest.raises(InputError, match="is the read-back"):
        plan.retarget(tmp_path / "read.csv", tmp_path / "read.csv")
    with pytest.raises(InputError, match="Give the columns layer, row"):
        plan.retarget(np.zeros((4, 4)))


def test_a_run_without_a_plan(command, satellite_run, tmp_path):
    status, printed = command("retarget", satellite_run.folder, "a.csv", "-o", tmp_path / "b.csv")
    assert status == 2 and "analog-gsa plan" in printed
