"""An experiment's images: those that it studies, those held out, and those beyond."""

from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..experiment.schema import IN_MEMORY, Experiment
from ..networks import data
from ..networks.data import Examples
from .supplied import Framework, Supplied, not_supplied

_SCENES = 5000
_BUNDLED = ("satellite", "cifar10")
RESNET_STEPS = (
    ("divide", 255),
    ("subtract", (0.485, 0.456, 0.406)),
    ("divide", (0.229, 0.224, 0.225)),
)


def held_out_end(count: int) -> int:
    """Up to half as many images as are studied follow them, and are held out."""
    return count + (count + 1) // 2


class DataSet:
    """Reads the data set, and prepares any part of it for the model's framework."""

    def __init__(self, experiment: Experiment, supplied: Supplied, framework: Framework) -> None:
        self._experiment, self._supplied, self._framework = experiment, supplied, framework
        section = experiment.data
        self.name = "the data" if section.source == IN_MEMORY else section.source
        available = (
            (section.count or _SCENES) if section.source == "satellite" else len(self._read())
        )
        self.count = section.count or available
        """How many images the study has."""
        if self.count > available:
            raise InputError(f"data.count: {self.name} has only {available:,} images. Lower it.")
        if section.subset and section.subset > self.count:
            raise InputError(
                f"data.subset: there are only {self.count:,} images to draw from. Lower it."
            )

    def stretch(self, start: int, stop: int) -> Examples | None:
        """Those of the images `start` to `stop` that exist, prepared; None if none do."""
        section = self._experiment.data
        if section.source == "satellite":
            from ..networks import scenes  # which loads SciPy

            found = Examples(*scenes.generate(stop, section.seed or 0))[start:]
        else:
            found = self._read()[start:stop]
        return self.prepared(found, self.name) if len(found) else None

    def prepared(self, images: Examples, name: str) -> Examples:
        """`images` after the experiment's preprocessing. `name` is their source, for errors."""
        section, for_torch = self._experiment.data, self._framework == "torch"
        steps = [step.model_dump(exclude_none=True).popitem() for step in section.preprocess or []]
        if section.preprocess is None and self._experiment.network.model == "resnet14":
            steps = list(RESNET_STEPS)
        if name not in _BUNDLED:
            return data.prepare(
                images, steps, name, channels_first=for_torch, keep_integers=self._keeps_integers
            )
        images = data.prepare(images, steps, name)
        if for_torch:  # the bundled images have their channels last
            return replace(images, x=np.ascontiguousarray(images.x.transpose(0, 3, 1, 2)))
        return images

    @property
    def _keeps_integers(self) -> bool:
        """Files for Keras become float32, which is what stored runs know them by."""
        return self._framework == "torch" or self._experiment.data.source == IN_MEMORY

    def _read(self) -> Examples:
        section = self._experiment.data
        if section.source == IN_MEMORY:
            if self._supplied.images is None:
                raise not_supplied("data.source", "data set", "data")
            return self._supplied.images
        if section.source == "cifar10":
            return data.read_cifar10(self._supplied.data_dir)
        return data.read_arrays(
            section.source, section.labels, section.images_key, section.labels_key
        )
