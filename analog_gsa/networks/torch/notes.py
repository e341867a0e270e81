"""Which layers are analog, why the others are not, and finding them by name."""

from collections.abc import Collection, Sequence

from ...errors import InputError, suggest
from ..layers import LayerNote
from ..network import NetworkOptions
from . import calls
from .backend import nn
from .sites import Site
from .trace import Trace


def _unwrapped(name: str) -> str:
    return ".".join(part for part in name.split(".") if part not in ("module", "_orig_mod"))


def _inside(site: Site, parent: str) -> bool:
    """Tell whether a site lies in the module `parent`. A tie to an embedding does not count."""
    names = [site.name] + ([] if calls.LOOKUPS.intersection(site.other_uses) else site.aliases)
    return any(name.startswith(f"{parent}.") for name in (*names, *map(_unwrapped, names)))


def matching(sites: Sequence[Site], key: str, where: str) -> list[Site]:
    """The layers with this name, state-dict key or number, or else all inside this module.

    "block.*" means all inside `block`, even where "block" is a layer's name or number too.
    """
    key = str(key)
    found = (
        [site for site in sites if site.name == key]
        or [site for site in sites if key and key in site.aliases]
        or [site for site in sites if key and key in map(_unwrapped, [site.name, *site.aliases])]
        or [site for number, site in enumerate(sites) if str(number) == key]
        or [site for site in sites if _inside(site, key.removesuffix(".*"))]
    )
    if not found:
        raise InputError(
            f"{where}: there is no dense, convolutional, recurrent or attention layer '{key}'. "
            f"{suggest(key, [site.name for site in sites])} "
            f"Numbers run from 0 to {len(sites) - 1}."
        )
    return found


def choose_analog(sites: Sequence[Site], options: NetworkOptions, source: str) -> list[Site]:
    possible = [site for site in sites if not site.obstacle]
    if not possible:
        reasons = "".join(f" '{site.name}': {site.obstacle}." for site in sites[:5])
        raise InputError(
            f"{source}: the model has no dense, convolutional, recurrent or attention layer to "
            f"study.{reasons}"
        )
    left_out = []
    for key in options.digital:
        found = matching(sites, key, "network.digital")
        whole_attention = [site for site in sites if site.module == f"{key}.out_proj"]
        left_out += found + whole_attention
    options.require_stored([site.name for site in possible])
    wanted = [site for site in possible if options.only is None or site.name in options.only]
    analog = [site for site in wanted if site not in left_out]
    if not analog:
        raise InputError("network.digital leaves no analog layer. Take one off that list.")
    return analog


def _remark(site: Site, analog: bool, options: NetworkOptions) -> str:
    if not analog:
        stored = options.only is not None and site.name not in options.only
        reason = "digital in the stored run" if stored else "left out by network.digital"
        return site.obstacle or reason
    remarks = [f"with {site.fold.name} folded in"] if site.fold else []
    if site.direct_uses:
        remarks.append(f"its errors also reach the model's own '{site.direct_uses[0]}' of it")
    elif not site.steps:
        remarks.append("does not run on the first examples")
    if calls.LOOKUPS.intersection(site.other_uses):
        remarks.append("tied to an embedding, whose lookups stay exact")
    return "; ".join(remarks)


def notes_of(
    model: nn.Module,
    sites: Sequence[Site],
    analog: Collection[Site],
    trace: Trace,
    options: NetworkOptions,
) -> list[LayerNote]:
    """Make a note on each site, in order, and then on each module that has other weights."""
    notes = []
    for number, site in enumerate(sites):
        size, remark = site.weights.size, _remark(site, site in analog, options)
        notes.append(LayerNote(number, site.name, site.kind, size, size, site in analog, remark))
    covered = {id(array) for site in sites for array in site.product.arrays + site.product.biases}
    folded = {id(site.fold.mean) for site in sites if site.fold}
    layers = {site.module for site in sites if site.name != site.parameters[0].name}
    for name, module in model.named_modules():
        arrays = [array for array in module.parameters(recurse=False) if id(array) not in covered]
        arrays = [array for array in arrays if name not in layers or array.squeeze().ndim > 1]
        mean = getattr(module, "running_mean", None)
        if id(mean) in folded or (not arrays and mean is None):
            continue
        if not isinstance(module, nn.BatchNorm1d | nn.BatchNorm2d | nn.BatchNorm3d):
            remark = "no crossbar mapping"
        elif not options.fold_batch_norm:
            remark = "left digital by network.fold_batch_norm"
        elif trace.branches:
            remark = "folding it might not be exact on every path"
        else:
            remark = "folding it would not be exact"
        sizes = [array.numel() for array in arrays]
        in_matrices = sum(array.numel() for array in arrays if array.squeeze().ndim > 1)
        in_matrices *= not isinstance(module, nn.LayerNorm)
        kind = type(module).__name__
        notes.append(LayerNote(None, name or kind, kind, sum(sizes), in_matrices, False, remark))
    return notes
