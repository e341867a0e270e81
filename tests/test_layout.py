"""The package's imports run one way."""

import ast
import graphlib
import subprocess
import sys
from pathlib import Path

import pytest

import analog_gsa

PACKAGE = Path(analog_gsa.__file__).parent
INDEPENDENT = ["sobol", "hardware", "data", "tables"]
ORDER = [*INDEPENDENT, "networks", "mapping", "experiment", "results", "subject", "study"]
ORDER += ["programming", "explain", "report", "api", "cli"]
HOMES = {
    "simulator": "hardware.crosssim.",
    "tensorflow": "networks.keras.",
    "keras": ("networks.keras.", "hardware.crosssim."),
    "torch": ("networks.torch.", "hardware.crosssim."),
}
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts): path
    for path in PACKAGE.rglob("*.py")
    if path.stem != "__main__" and path.parent / path.stem != PACKAGE / "__init__"
}


def imports_of(module):
    """Ours and others', wherever they stand: at the top, in a function, or for type checking."""
    ours, others = set(), set()
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            others |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            others.add(node.module.split(".")[0])
        elif isinstance(node, ast.ImportFrom):
            base = module.split(".")[: -node.level] + (node.module or "").split(".")
            named = [base, *([*base, alias.name] for alias in node.names)]
            ours |= {".".join(filter(None, parts)) for parts in named} & MODULES.keys()
    assert "analog_gsa" not in others  # which would slip past these tests
    return ours, others


def package_of(module):
    first = module.split(".")[0]
    assert first in (*ORDER, "_support") or "." not in module, f"give {first} a place in the order"
    return first if first in ORDER else None


@pytest.mark.parametrize("package", [None, *ORDER])
def test_data_flows_one_way(package):
    """None stands for the top-level modules and `_support`, which all packages may use."""
    earlier = [] if package in (None, *INDEPENDENT) else ORDER[: ORDER.index(package)]
    earlier = ["data"] if package == "networks" else earlier
    members = [module for module in MODULES if package_of(module) == package]
    assert members
    for module in members:
        assert set(map(package_of, imports_of(module)[0])) <= {None, package, *earlier}, module


def test_there_is_no_cycle():
    graph = {module: imports_of(module)[0] for module in MODULES}
    assert "results.results" in graph["report.export"]
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(MODULES)


def test_each_framework_stays_behind_its_seam():
    for module in MODULES:
        for library in imports_of(module)[1] & HOMES.keys():
            assert module.startswith(HOMES[library]), f"{module} imports {library}"


def test_metrics_and_the_run_loop_load_no_framework():
    code = (
        "import sys, analog_gsa.networks.metrics.standard, analog_gsa.study.loop\n"
        "print(sorted({'tensorflow', 'keras', 'torch', 'simulator'} & sys.modules.keys()))"
    )
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert ended.stdout.strip() == "[]"


def test_plans_and_explanations_take_a_subject_and_no_study():
    for module in MODULES:
        if package_of(module) == "programming":
            assert "study" not in map(package_of, imports_of(module)[0]), module


def test_no_two_classes_share_a_name():
    homes = {}
    for module, path in MODULES.items():
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ClassDef):
                homes.setdefault(node.name, []).append(module)
    assert "Subject" in homes
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}
