"""The images that a plan is fitted on. It is scored on others."""

from dataclasses import dataclass

from ...networks import data
from ...networks.data import Images
from ...study.loading.images import held_out_end
from ...study.study import Study

_FEWEST_SPARE = 200


@dataclass(frozen=True)
class Calibration:
    images: Images
    description: str
    study_images_seen: int = 0


def calibration_for(study: Study, given: Images | None) -> Calibration:
    """`given`, or `plan.source`, or else the best images that the study's own data set has."""
    section, source = study.experiment.plan, study.image_source

    def from_elsewhere(images: Images, name: str, description: str) -> Calibration:
        prepared = source.prepared(Images(images.x, None, images.more, images.names), name)
        return Calibration(study.network.conform(prepared, name), description)

    if given is not None:
        return from_elsewhere(given[: section.count], "the calibration data", "given from Python")
    if section.source:
        images = data.read_arrays(section.source, None, section.images_key, None)
        return from_elsewhere(images[: section.count], section.source, f"of {section.source}")
    if study.experiment.data.source == "cifar10":
        images = data.read_cifar10(study.supplied.data_dir, training=True)
        return from_elsewhere(images[: section.count], "cifar10", "of CIFAR-10's training set")
    start = held_out_end(source.count)
    spare = source.stretch(start, start + section.count)
    if spare and len(spare) >= min(_FEWEST_SPARE, section.count):
        conformed = study.network.conform(spare, source.name)
        return Calibration(conformed, "that follow the studied and the held-out ones")
    # With none held out, half of the study's own are kept back to score the plan on.
    usable = source.count if study.held_out else max(1, source.count // 2)
    images = study.images[: min(usable, section.count)]
    return Calibration(images, "of the study's own", study_images_seen=len(images))
