"""From an experiment's settings to its network, images, metrics and devices."""

from pathlib import Path

from ..errors import InputError
from ..hardware.device import Device
from ..networks import data, metrics, scenes
from ..networks.data import Images
from ..networks.network import Network
from ..networks.resnet import PIXEL_MEAN, PIXEL_STD
from .schema import Experiment, MetricSection

_SCENES = 5000
_RESNET_STEPS = [("divide", 255), ("subtract", PIXEL_MEAN), ("divide", PIXEL_STD)]


def load_images(
    experiment: Experiment, network: Network, data_dir: Path | None, *, held_out: bool = False
) -> Images | None:
    """The study's images; or with `held_out`, up to half as many that follow them, if any."""
    section = experiment.data
    if section.source == "satellite":
        count = section.count or _SCENES
        found = Images(*scenes.generate(2 * count if held_out else count, section.seed or 0))
    else:
        found = (
            data.read_cifar10(data_dir)
            if section.source == "cifar10"
            else data.read_arrays(
                section.source, section.labels, section.images_key, section.labels_key
            )
        )
        count = section.count or len(found)
    if count > len(found):
        raise InputError(f"data.count: {section.source} has only {len(found):,} images. Lower it.")
    if section.subset and section.subset > count:
        raise InputError(f"data.subset: there are only {count:,} images to draw from. Lower it.")
    chosen = found[count : count + (count + 1) // 2] if held_out else found[:count]
    if not len(chosen):
        return None
    steps = [step.model_dump(exclude_none=True).popitem() for step in section.preprocess or []]
    if section.preprocess is None and experiment.network.model == "resnet14":
        steps = list(_RESNET_STEPS)
    return data.prepare(chosen, steps, network.input_shape, section.source)


def make_metric(section: MetricSection, number: int, head: str | None) -> metrics.Metric:
    where = f"metrics.{number}"
    match section.kind:
        case "accuracy":
            return metrics.TopK(where, head, 1)
        case "top_k":
            return metrics.TopK(where, head, section.k or 5)
        case "cross_entropy":
            return metrics.CrossEntropy(where, head)
        case "mean_output":
            return metrics.MeanOutput(where, head, section.output)
        case "mean_squared_error":
            return metrics.SquaredError(where, head, section.output)
    assert section.function
    return metrics.UserFunction(where, head, section.function, bool(section.differentiable))


def layer_devices(experiment: Experiment, network: Network) -> list[Device]:
    """Each analog layer's settings."""
    own = {}
    for key, keys in experiment.layers.items():
        linear = network.find(key, f"layers.{key}")
        if linear in own or linear not in network.analog:
            fault = "has settings twice" if linear in own else "is also under network.digital"
            raise InputError(f"layers.{key}: layer '{linear.name}' {fault}. Remove one entry.")
        own[linear] = experiment.device.overridden(keys)
    return [own.get(linear, experiment.device) for linear in network.analog]
