"""An experiment's images: those that it studies, those held out, and those beyond."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..experiment.schema import IN_MEMORY, Experiment
from ..networks import data
from ..networks.data import IGNORED_LABEL, Examples
from ..networks.selection import random_rows
from . import resemblance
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
        self.input_names: tuple[str, ...] = ()
        """Those of the inputs as they were given, if they have names."""
        if section.source == "satellite":
            available = section.count or _SCENES
        else:
            whole = self._read()
            available, self.input_names = len(whole), whole.names
        self._order = None
        if section.shuffle:
            self._order = random_rows(available, available, section.seed or 0)
        self._available = available
        self.count = available if supplied.only_calibration else section.count or available
        """How many images the study has."""
        if self.count > available:
            raise InputError(f"data.count: {self.name} has only {available:,} images. Lower it.")
        if section.subset and section.subset > self.count and not supplied.only_calibration:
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
            found = self._rows(slice(start, stop))
        return self.prepared(found, self.name) if len(found) else None

    def spare(self, most: int) -> Examples | None:
        """Up to `most` of all that are neither studied nor held out, prepared, in random order."""
        start = held_out_end(self.count)
        if self._experiment.data.source == "satellite":  # whose scenes are random already
            return self.stretch(start, start + most)
        if start >= self._available:
            return None
        rows = start + random_rows(self._available - start, most)
        return self.prepared(self._rows(rows), self.name)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt that the studied examples say what the user means them to."""
        if self._experiment.data.source == "satellite":
            return []
        whole = self._read()
        found = [self._unlike_the_rest(whole), self._unshifted_labels(whole[: self.count])]
        return [warning for warning in found if warning]

    def _unlike_the_rest(self, whole: Examples) -> str | None:
        if self._order is not None or self.count == len(whole):
            return None
        taken, rest = whole[: self.count], whole[self.count :]
        difference = resemblance.difference(taken, rest)
        return difference and (
            f"data.count takes the first {self.count:,} examples of {self.name}, and they do not "
            f"resemble the rest: {difference}. The set may be sorted, and a loader is read by "
            "index even if it shuffles. Set 'data.shuffle: true' to draw them from the whole set."
        )

    def _unshifted_labels(self, studied: Examples) -> str | None:
        """Hugging Face's causal models shift their labels themselves, and a metric does not."""
        tokens = dict(zip(studied.names, studied.inputs, strict=False)).get("input_ids")
        labels = studied.labels
        by_class = any(metric.is_by_class for metric in self._experiment.metrics)
        if not by_class or tokens is None or labels is None or labels.shape != tokens.shape:
            return None
        if not ((labels == tokens) | (labels == IGNORED_LABEL)).all():
            return None
        return (
            "The labels are the input tokens themselves, and each position is scored against its "
            "own label. For a model that predicts the next token, move the labels one position to "
            f"the left, and end them with {IGNORED_LABEL}."
        )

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

    def _rows(self, which: slice | np.ndarray) -> Examples:
        """Rows of the data set in the study's order, as they were read."""
        return self._read()[which if self._order is None else self._order[which]]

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
