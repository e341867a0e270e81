"""The images that a plan is fitted on. It is scored on others."""

from dataclasses import dataclass

from ..networks import data
from ..networks.data import Examples
from .data import held_out_end
from .subject import Subject

_FEWEST_SPARE = 200


@dataclass(frozen=True)
class Calibration:
    images: Examples
    description: str
    study_images_seen: int = 0


def calibration_for(subject: Subject, given: Examples | None) -> Calibration:
    """`given`, or `plan.source`, or else the best images that the study's own data set has."""
    section, source = subject.experiment.plan, subject.data

    def from_elsewhere(images: Examples, name: str, description: str) -> Calibration:
        prepared = source.prepared(Examples(images.x, None, images.more, images.names), name)
        return Calibration(subject.network.conform(prepared, name), description)

    if given is not None:
        return from_elsewhere(given[: section.count], "the calibration data", "given from Python")
    if section.source:
        images = data.read_arrays(section.source, None, section.images_key, None)
        return from_elsewhere(images[: section.count], section.source, f"of {section.source}")
    if subject.experiment.data.source == "cifar10":
        images = data.read_cifar10(subject.supplied.data_dir, training=True)
        return from_elsewhere(images[: section.count], "cifar10", "of CIFAR-10's training set")
    start = held_out_end(source.count)
    spare = source.stretch(start, start + section.count)
    if spare and len(spare) >= min(_FEWEST_SPARE, section.count):
        conformed = subject.network.conform(spare, source.name)
        return Calibration(conformed, "that follow the studied and the held-out ones")
    # With none held out, half of the study's own are kept back to score the plan on.
    usable = source.count if subject.held_out else max(1, source.count // 2)
    images = subject.examples[: min(usable, section.count)]
    return Calibration(images, "of the study's own", study_images_seen=len(images))
