"""Bringing the HDF5 files of earlier releases up to today's format, in memory.

Version 1 kept each layer as a Keras kernel, exactly two devices per weight, and some entries as
JSON within text. Up to version 2 there were no checksums, and a plan held every weight's target and
gain. A migration gets whichever top-level entries were read, and converts those.
"""

import json
import math

import numpy as np

from ..crossbar import Crossbar, spans
from .records import Tree, digest_of_arrays

HDF5_VERSION = 3
"""Raising it takes a step in `migrated`, and a stored folder of the old version as a test."""
FIRST_WITH_CHECKSUMS = 3


def migrated(file_name: str, version: int, tree: Tree) -> Tree:
    if version == 1 and file_name == "state.h5":
        return _state_from_version_1(tree)
    if version == 1 and file_name == "results.h5":
        return _results_from_version_1(tree)
    if version == 2 and file_name == "plan.h5" and "targets" in tree:
        return _plan_from_version_2(tree)
    if version == 2 and file_name == "chip.h5":
        for job in tree.get("jobs", ()):
            _keep_dac_levels(job)
    return tree


def _plan_from_version_2(tree: Tree) -> Tree:
    identity = _identity_in_version_2(tree) if "order" in tree else None
    targets, tilings, mappings = tree.pop("targets"), tree.pop("tilings", None), []
    layers = [
        Crossbar(**{key: value for key, value in layer.items() if key != "parameters"})
        for layer in tree["layers"]
    ]
    for k, (layer, span) in enumerate(zip(layers, spans(layers), strict=True)):
        # An array that repeats one number holds only that.
        g_max, floor, cell_bits, gains = (
            np.broadcast_to(targets[name], targets["conductances"].shape[1])[span]
            for name in ("g_max", "floor", "cell_bits", "gain")
        )
        column_gain = np.empty(layer.shape[1])
        for block in layer.blocks:
            row_gain = 1.0 if layer.row_gains is None else float(layer.row_gains[block.rows[0]])
            column_gain[block.columns] = block.of(gains)[0].astype(float) / row_gain
        mappings.append(
            {
                "core": targets["core"],
                "g_max": float(g_max[0]),
                "floor": float(floor[0]),
                "cell_bits": int(cell_bits[0]),
                "column_gain": column_gain,
                "tiling": tilings and tilings[k],
                "conductances": targets["conductances"][:, span],
            }
        )
    for layer, rounds in zip(layers, tree.get("rounds", ()), strict=False):
        if "start" in rounds:
            rounds["start"] = rounds["start"].reshape(layer.weights.shape)
    return tree | {"mappings": mappings, "identity": identity}


def _identity_in_version_2(plan: Tree) -> str:
    targets, errors = plan["targets"], plan["errors"]
    arrays = [plan["order"], targets["conductances"], targets["g_max"], targets["gain"]]
    arrays += [errors["mean"], errors["variance"], *(layer["weights"] for layer in plan["layers"])]
    arrays += [plan["factors"]["values"]] if "factors" in plan else []
    arrays += [inputs["vectors"] for inputs in plan.get("inputs", ())]
    for rounds in plan.get("rounds", ()):
        arrays += [rounds["round_of_row"], *rounds["directions"], *rounds["fishers"]]
    return digest_of_arrays(arrays)


def _keep_dac_levels(job: Tree) -> None:
    """A DAC without a sign was given the levels of one bit fewer. A job must go on with those."""
    settings = job["settings"]
    bits = settings.get("dac_bits", 8) - 1
    if settings.get("unsigned_inputs") and bits > 1:
        probes = [layer for step in job["steps"] for layer in step["order"].get("probes", ())]
        levels = [layer * (2**bits - 1) for layer in probes]
        if probes and all(np.allclose(level, np.rint(level), atol=1e-3) for level in levels):
            settings["dac_bits"] = bits


def _in_number_order(numbered: Tree) -> list[Tree]:
    return [numbered[key] for key in sorted(numbered, key=int)]


def _layers(stored: Tree) -> list[Tree]:
    layers = []
    for layer in _in_number_order(stored):
        kernel = layer["kernel"]
        *window, inputs, outputs = kernel.shape
        if layer["depthwise"]:
            inputs, outputs = 1, inputs * outputs
        whole = {"name": layer["name"], "shape": kernel.shape, "split": [kernel.size], "axes": [0]}
        layers.append(
            {
                "number": layer["number"],
                "name": layer["name"],
                "weights": kernel.reshape(math.prod(window), inputs, outputs),
                "groups": layer["groups"],
                "parameters": [whole],
            }
        )
    return layers


def _results_from_version_1(tree: Tree) -> Tree:
    if tree.keys() == {"summary"}:
        return {"summary": json.loads(tree["summary"])}
    outputs = _in_number_order(tree["outputs"])
    for output in outputs:
        effects = output["effects"]
        words = {i: e.pop("categories") for i, e in effects.items() if "categories" in e}
        output["categories"] = {i: json.loads(text) for i, text in words.items()}
    inputs = tree["inputs"]
    return {
        "summary": json.loads(tree["summary"]),
        "outputs": outputs,
        "layers": _layers(tree["layers"]),
        "input_names": json.loads(inputs.get("names", "[]")),
        "conductances": {name: inputs[name] for name in ("g_plus", "g_minus") if name in inputs},
    }


def _state_from_version_1(tree: Tree) -> Tree:
    state: Tree = {
        name: json.loads(tree[name]) for name in ("experiment", "devices") if name in tree
    }
    if "samples" in tree:
        state["samples"] = tree["samples"]
    if "facts" in tree:
        facts = json.loads(tree["facts"])
        state |= {"seconds": facts.pop("seconds"), "snapshots": facts.pop("snapshots")}
        state["provenance"] = facts
    if "layers" in tree:
        state["layers"] = _layers(tree["layers"])
    if "targets" in tree:
        targets = tree["targets"]
        state["effective_targets"] = targets["g_plus"] - targets["g_minus"]
        state["conductances"] = {g: targets[g] * targets["g_max"] for g in ("g_plus", "g_minus")}
    if "tally" in tree:
        tally = tree["tally"]
        estimator = tally.get("binned") or tally["gradient"]
        state["tally"] = {"estimator": estimator, "records": tally["records"] or None}
    gradient = tree.get("gradient", {})
    if "bounds" in gradient:
        state["bounds_total_index"] = gradient["bounds"]
    if check := gradient.get("check"):
        state["check"] = check | {"verdicts": json.loads(check["verdicts"])}
    return state
