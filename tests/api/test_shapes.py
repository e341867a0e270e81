"""The public TypedDicts are held to the dataclasses, schema sections and tables behind them."""

import dataclasses
import functools
import operator
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Union, get_args, get_origin, get_type_hints, is_typeddict

import numpy as np
import pytest
from pydantic import BaseModel

from analog_gsa import list_studies, load_run
from analog_gsa.api import shapes
from analog_gsa.experiment.schema import ExplainSection, VerifySection
from analog_gsa.hardware.cores.bit_sliced import BitSliced
from analog_gsa.hardware.cores.registry import CORES
from analog_gsa.hardware.tiles import Tiling
from analog_gsa.results.description import Description
from analog_gsa.results.evaluation import ChipEvaluation
from analog_gsa.results.explanation import Explanation
from analog_gsa.results.plan import PlanSummary
from analog_gsa.results.results import IndexColumns
from analog_gsa.results.summary import Summary
from analog_gsa.results.tables import index_table
from analog_gsa.results.verification import Measurement

STORED = Path(__file__).parents[1] / "study" / "format2"
RECORDS = {
    shapes.SummaryDict: Summary,
    shapes.VerificationDict: Measurement,
    shapes.PlanSummaryDict: PlanSummary,
    shapes.ExplanationDict: Explanation,
    shapes.EvaluationDict: ChipEvaluation,
    shapes.DescriptionDict: Description,
}
KEYS = {shapes.VerifyKeys: VerifySection, shapes.ExplainKeys: ExplainSection}


def is_record(kind):
    return dataclasses.is_dataclass(kind) or (
        isinstance(kind, type) and issubclass(kind, BaseModel)
    )


def choices(kind):
    return get_args(kind) if get_origin(kind) in (Union, UnionType) else (kind,)


def either(kinds):
    return functools.reduce(operator.or_, kinds)


def as_plain(kind, nested):
    """The type of what `plain` makes of `kind`. Records become `dict`, and go into `nested`."""
    origin, arguments = get_origin(kind), get_args(kind)
    if is_record(kind) or is_typeddict(kind):
        nested.append(kind)
        return dict
    if origin is Annotated:
        return as_plain(arguments[0], nested)
    if origin in (Union, UnionType):
        return either(as_plain(choice, nested) for choice in arguments)
    if origin in (list, tuple):
        return list[as_plain(arguments[0], nested)]
    return dict[str, as_plain(arguments[1], nested)] if origin is dict else kind


def keys_of(record):
    """By key: its type, and whether `plain` always writes it."""
    if dataclasses.is_dataclass(record):
        hints = get_type_hints(record)
        fields = {
            f.name: (hints[f.name], f.default is not None) for f in dataclasses.fields(record)
        }
    else:
        hints = {name: field.annotation for name, field in record.model_fields.items()}
        fields = {name: (kind, NoneType not in choices(kind)) for name, kind in hints.items()}
    return {
        name: (kind if always else either(k for k in choices(kind) if k is not NoneType), always)
        for name, (kind, always) in fields.items()
    }


def mends(shape, keys):
    """Sentences on what to change, for `shape` and the shapes within it to have these `keys`."""
    declared, name = get_type_hints(shape), shape.__name__
    yield from (f"Remove `{key}` from {name}." for key in declared.keys() - keys.keys())
    for key, (kind, always) in keys.items():
        records, inner_shapes = [], []
        wanted = as_plain(kind, records)
        same_type = key in declared and as_plain(declared[key], inner_shapes) == wanted
        if same_type and always == (key in shape.__required_keys__):
            for inner, record in zip(inner_shapes, records, strict=True):
                yield from mends(inner, keys_of(record))
            continue
        text = wanted.__name__ if isinstance(wanted, type) else str(wanted)
        text = text if always or not shape.__total__ else f"NotRequired[{text}]"
        inner = "".join(f", with a TypedDict like {kind.__name__} for `dict`" for kind in records)
        yield f"In {name}, write `{key}: {text}`{inner}."


def require_none(changes):
    changes = list(changes)
    assert not changes, "\n".join(["analog_gsa/api/shapes.py is out of date.", *changes])


@pytest.mark.parametrize("shape", RECORDS)
def test_results_have_the_keys_of_their_dataclasses(shape):
    require_none(mends(shape, keys_of(RECORDS[shape])))


@pytest.mark.parametrize("shape", KEYS)
def test_keyword_arguments_are_the_keys_of_their_sections(shape):
    keys = {key: (kind | None, False) for key, (kind, _) in keys_of(KEYS[shape]).items()}
    if "ages" in keys:  # which are also taken as text, with units
        keys["ages"] = (str | Sequence[float | str] | None, False)
    require_none(mends(shape, keys))


def test_a_drift_is_noticed_and_its_mend_is_spelled_out():
    cost = dataclasses.make_dataclass(
        "Cost",
        [
            ("writes", int),
            ("write_share", float | None),
            ("share", float | None),
            *(
                (name, float | None, None)
                for name in ("products", "seconds", "whole_seconds", "failures")
            ),
            ("pulses", tuple[int, ...] | None, None),
        ],
    )
    entry = keys_of(Measurement) | {"cost": (cost, False)}
    assert list(mends(shapes.VerificationDict, entry)) == [
        "Remove `reads` from CostDict.",
        "In CostDict, write `writes: int`.",
        "In CostDict, write `pulses: NotRequired[list[int]]`.",
    ]


def require_shape_of(shape, examples):
    """`shape` must require the keys that all `examples` have, and allow those that some have."""
    kinds = {key: type(value) for example in examples for key, value in example.items()}
    keys = {key: (kind, all(key in example for example in examples)) for key, kind in kinds.items()}
    require_none(mends(shape, keys))


def test_tables_and_studies_have_their_keys():
    require_shape_of(shapes.StudyDict, list_studies())
    cores = [*CORES.values(), BitSliced("balanced", 8, 2), BitSliced("offset", 8, 2)]
    devices = [dict.fromkeys(core.device_names, np.zeros(1)) for core in cores]
    require_shape_of(shapes.DeviceColumns, devices)

    def on_every_core(table):
        others = {key: table[key] for key in table.keys() - {"g_plus", "g_minus"}}
        return [others | columns for columns in devices]

    run = load_run(STORED)
    plan = run.stored_plan()
    fitted = plan.cells() | dict.fromkeys(("gain", "input_gain"), np.ones(1))
    cells = [t for table in (plan.cells(), plan.reads(), fitted) for t in on_every_core(table)]
    require_shape_of(shapes.CellColumns, cells)
    require_shape_of(shapes.TargetColumns, on_every_core(plan.retarget(STORED / "readback.csv")))

    results = run._results
    output, first = results.output_name(None), np.arange(1)
    tiled = dataclasses.replace(results, tilings=[Tiling.of(results.layers[0].shape, 2, 2)])
    analyzed = dataclasses.replace(results, layers=[], input_names=["x"])
    tables = [run.priority(), *(index_table(kind, output, first) for kind in (tiled, analyzed))]
    optional = {key for key, (_, always) in keys_of(IndexColumns).items() if not always}
    tables.append(tables[0] | dict.fromkeys(optional, first))
    tables.append({key: tables[0][key] for key in tables[0].keys() - optional})
    require_shape_of(shapes.PriorityColumns, [t for table in tables for t in on_every_core(table)])


def test_the_shapes_load_nothing_slow():
    slow = "{'scipy', 'pyarrow', 'pandas', 'h5py', 'matplotlib', 'torch', 'tensorflow'}"
    code = f"import sys, analog_gsa.api.shapes; print(sorted({slow} & sys.modules.keys()))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
