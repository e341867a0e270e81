"""Which layers are analog, and why the others are not."""

import math
from collections.abc import Iterable, Sequence

from ...errors import InputError, suggest
from ..layers import LayerNote
from ..network import NetworkOptions
from .backend import keras
from .linear import Linear
from .runner import Runner, sublayers
from .survey import ModelSurvey


def find_number(names: Sequence[str], key: str, where: str, others: Iterable[str] = ()) -> int:
    """Find the layer with this name or number. An error may suggest the `others` too."""
    named = {name: number for number, name in enumerate(names)}
    known = {str(number): number for number in range(len(names))} | named
    if key not in known:
        choices = dict.fromkeys([*named, *others])
        raise InputError(
            f"{where}: there is no layer '{key}' that a crossbar can hold. "
            f"{suggest(key, choices)} Numbers run from 0 to {len(names) - 1}."
        )
    return known[key]


def _crossbars_under(runner: Runner, survey: ModelSurvey) -> dict[str, set[Linear]]:
    """Map each layer's name to all crossbars inside it at any depth, including shared ones."""

    def under(layer: keras.Layer) -> set[Linear]:
        held = survey.sites[id(layer)].linears if id(layer) in survey.sites else []
        return set(held).union(*map(under, sublayers(layer)))

    found = {name.rstrip("/"): under(layer) for name, layer in runner.layers.items()}
    for linear in survey.linears:  # a layer that two models share may be named after the other
        parts = linear.name.split("/")
        for depth in range(1, len(parts)):
            found.setdefault("/".join(parts[:depth]), set()).add(linear)
    return {name: linears for name, linears in found.items() if linears}


def left_out(runner: Runner, survey: ModelSurvey, options: NetworkOptions) -> dict[Linear, str]:
    """Return the crossbars that stay digital, each with the reason."""
    linears, holders = survey.linears, _crossbars_under(runner, survey)
    names = [linear.name for linear in linears]
    options.require_stored(names)
    reasons = {}
    if options.only is not None:
        reasons = {x: "digital in the stored run" for x in linears if x.name not in options.only}
    for key in options.digital:
        inside = holders.get(key) or {linears[find_number(names, key, "network.digital", holders)]}
        for linear in inside:
            # Earlier releases left a shared layer analog if it was named after another holder.
            if options.only is None or linear.name not in options.only:
                reasons[linear] = "left out by network.digital"
    if len(reasons) == len(linears):
        raise InputError("network.digital leaves no analog layer. Take one off that list.")
    return reasons


def describe(
    runner: Runner, survey: ModelSurvey, digital: dict[Linear, str], fold_batch_norm: bool
) -> list[LayerNote]:
    """Make a note on each crossbar, by number, and then on every other layer with weights."""
    site_of = {linear: site for site in survey.sites.values() for linear in site.linears}
    owners = {id(x.cell): x for x in runner.layers.values() if isinstance(x, keras.layers.RNN)}
    notes = []
    for number, linear in enumerate(survey.linears):
        site, size = site_of[linear], linear.kernel.size
        remarks = [f"dequantized from {mode}" for mode in [site.layer.quantization_mode] if mode]
        if site.folded and linear is site.linears[-1]:
            remarks.append(f"with {site.folded.name} folded in")
        kind = type(owners.get(id(site.layer), site.layer)).__name__
        note = digital.get(linear, ", ".join(remarks))
        notes.append(LayerNote(number, linear.name, kind, size, size, linear not in digital, note))

    done = {*survey.sites, *(id(site.folded) for site in survey.sites.values())}
    called = set(map(id, survey.called))
    for layer in [*survey.called, *runner.layers.values(), runner.model]:
        shapes = [] if id(layer) in done else _own_shapes(layer)
        done.add(id(layer))
        if not shapes:
            continue
        if id(layer) not in called and not sublayers(layer):
            note = "never called as a layer"
        elif isinstance(layer, keras.layers.BatchNormalization):
            exact = "folding it would not be exact"
            note = exact if fold_batch_norm else "network.fold_batch_norm is false"
        else:
            note = "no crossbar mapping"
        weights = sum(map(math.prod, shapes))
        scales = "Normalization" in type(layer).__name__ or isinstance(layer, keras.layers.PReLU)
        matrices = [] if scales else [s for s in shapes if sum(side > 1 for side in s) > 1]
        name = survey.names.get(id(layer), layer.name)
        kind = type(owners.get(id(layer), layer)).__name__
        notes.append(
            LayerNote(None, name, kind, weights, sum(map(math.prod, matrices)), False, note)
        )
    return notes


def _own_shapes(layer: keras.Layer) -> list[tuple[int, ...]]:
    inner = {id(variable) for sublayer in sublayers(layer) for variable in sublayer.weights}
    return [tuple(variable.shape) for variable in layer.weights if id(variable) not in inner]
