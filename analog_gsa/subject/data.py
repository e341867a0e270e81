"""An experiment's examples: those that it studies, those held out, and those beyond."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..data import examples as data
from ..data import resemblance, texts
from ..data.examples import IGNORED_LABEL, TOKENS_NAME, Examples
from ..data.selection import random_rows
from ..errors import InputError
from ..experiment.schema import IN_MEMORY, Experiment
from .network import Model
from .supplied import Supplied, not_supplied

CALIBRATION_NAME = "the calibration data"
_SCENES = 5000
_BUNDLED = ("satellite", "cifar10")
RESNET_STEPS = (
    ("divide", 255),
    ("subtract", (0.485, 0.456, 0.406)),
    ("divide", (0.229, 0.224, 0.225)),
)


def held_out_end(count: int) -> int:
    """Return where the held-out examples end. They follow the studied ones, half as many."""
    return count + (count + 1) // 2


class DataSet:
    """Reads the data set, and prepares any part of it for the model's framework."""

    def __init__(self, experiment: Experiment, supplied: Supplied, model: Model) -> None:
        self._experiment, self._supplied, self._model = experiment, supplied, model
        self._framework, self._has_texts = model.framework, False
        section = experiment.data
        self.name = "the data" if section.source == IN_MEMORY else section.source
        self._key = "data" if section.source == IN_MEMORY else "data.source"
        if supplied.only_calibration:
            self.name, self._key = CALIBRATION_NAME, "calibration"
        self.input_names: tuple[str, ...] = ()
        """Those of the inputs as they were given, if they have names."""
        if section.source == "satellite":
            available = section.count or _SCENES
        else:
            whole = self._read()
            available, self._has_texts = len(whole), whole.are_texts
            self.input_names = self.tokenized(whole[:1], self.name).names
        self._order = None
        if section.shuffle:
            self._order = random_rows(available, available, section.seed or 0)
        self._available = available
        self.count = available if supplied.only_calibration else section.count or available
        """How many examples the study has."""
        if self.count > available:
            raise InputError(f"data.count: {self.name} has only {available:,} examples. Lower it.")
        if section.subset and section.subset > self.count and not supplied.only_calibration:
            raise InputError(
                f"data.subset: there are only {self.count:,} examples to draw from. Lower it."
            )

    def stretch(self, start: int, stop: int) -> Examples | None:
        """Return the examples `start` to `stop`, prepared, as far as they exist; or None."""
        section = self._experiment.data
        if section.source == "satellite":
            from ..data import scenes  # which loads SciPy

            found = Examples(*scenes.generate(stop, section.seed or 0))[start:]
        elif start >= self._available:
            return None
        else:
            found = self.tokenized(self._rows(slice(start, stop)), self.name)
        return self.prepared(found, self.name) if len(found) else None

    def spare(self, most: int) -> Examples | None:
        """Draw up to `most` examples that are neither studied nor held out, and prepare them."""
        start = held_out_end(self.count)
        if self._experiment.data.source == "satellite":  # whose scenes are random already
            return self.stretch(start, start + most)
        if start >= self._available:
            return None
        rows = start + random_rows(self._available - start, most)
        return self.prepared(self.tokenized(self._rows(rows), self.name), self.name)

    @cached_property
    def warnings(self) -> list[str]:
        """Reasons to doubt that the studied examples say what the user means them to."""
        if self._experiment.data.source == "satellite":
            return []
        whole = self._read()
        if whole.are_texts:  # of which only the lengths can be compared
            whole = replace(whole, x=np.array([[len(text)] for text in whole.x]))
        found = [self._unlike_the_rest(whole), self._unshifted_labels(whole[: self.count])]
        found += self._model.conventions.warnings if self._model.conventions else []
        return [warning for warning in dict.fromkeys(found) if warning]

    def notes(self, studied: Examples) -> list[str]:
        """What became of the texts and of the padding, if there are any."""
        notes = self._model.conventions.notes if self._model.conventions else []
        if not self._has_texts or studied.mask is None or self._model.tokenizer is None:
            return notes
        most = texts.limit(self._model.tokenizer(), self._experiment.data.max_tokens)
        reaching = np.count_nonzero(studied.mask.sum(axis=1) == most)
        cut = f"{reaching:,} of the {len(studied):,} texts reach {most} tokens, and are cut there."
        return [*notes, cut] if reaching else notes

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
        """A metric shifts the labels only for a causal model that is known to be one."""
        if self._model.takes_tokens:
            return None
        tokens, labels = studied.tokens, studied.labels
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

    def read_arrays(
        self, source: str, labels: str | None, keys: str | list[str] | None, labels_key: str | None
    ) -> Examples:
        """The arrays of a file, with their names if those are arguments of the model."""
        arguments = [name for name in self._model.input_names if name != "labels"]
        if not keys and self._model.conventions:
            keys = data.keys_among(source, arguments)
        examples = data.read_arrays(source, labels, keys, labels_key)
        names = (keys,) if isinstance(keys, str) else tuple(keys or ())
        are_tokens = self._model.takes_tokens and TOKENS_NAME in names
        are_arguments = are_tokens or set(names) <= set(arguments)
        return replace(examples, names=names) if are_arguments else examples

    def by_position(self, examples: Examples) -> Examples:
        """Named inputs as the model's first arguments, if that is what they are."""
        first = self._model.input_names[: len(examples.names)]
        if not first or set(first) != set(examples.names):
            return examples
        return replace(examples.in_order(first), names=())

    def tokenized(self, examples: Examples, name: str) -> Examples:
        """Texts, tokens and a decoder's inputs as the model takes them. Others stay as they are."""
        section, conventions = self._experiment.data, self._model.conventions
        if examples.are_texts:
            if self._model.tokenizer is None:
                raise InputError(
                    f"{name} holds texts, which only a PyTorch model takes. Give numbers."
                )
            if section.preprocess:
                raise InputError("data.preprocess has no effect on texts. Remove it.")
            examples = texts.tokenized(examples, self._model.tokenizer(), section.max_tokens, name)
            return conventions.completed(examples, were_texts=True) if conventions else examples
        examples = conventions.completed(examples) if conventions else examples
        tokens = examples.tokens
        if section.max_tokens and (tokens is None or tokens.shape[1] > section.max_tokens):
            raise InputError(f"data.max_tokens cuts only texts, and {name} has none. Remove it.")
        return examples

    def prepared(self, examples: Examples, name: str, key: str | None = None) -> Examples:
        """`examples` after the experiment's preprocessing, and as the model takes them.

        `name` is their source, and `key` the setting or argument that gave it, for errors.
        """
        key, conventions = key or self._key, self._model.conventions
        examples = self._preprocessed(examples, name, key)
        return conventions.followed(examples, key) if conventions else examples

    def _preprocessed(self, examples: Examples, name: str, key: str) -> Examples:
        section, for_torch = self._experiment.data, self._framework == "torch"
        steps = [step.model_dump(exclude_none=True).popitem() for step in section.preprocess or []]
        if section.preprocess is None and self._experiment.network.model == "resnet14":
            steps = list(RESNET_STEPS)
        if name not in _BUNDLED:
            keeps = self._keeps_integers
            return data.prepare(
                examples, steps, name, channels_first=for_torch, keep_integers=keeps, key=key
            )
        examples = data.prepare(examples, steps, name, key=key)
        if for_torch:  # the bundled images have their channels last
            return replace(examples, x=np.ascontiguousarray(examples.x.transpose(0, 3, 1, 2)))
        return examples

    @property
    def _keeps_integers(self) -> bool:
        """Files for Keras become float32, which is what stored runs know them by."""
        return self._framework == "torch" or self._experiment.data.source == IN_MEMORY

    def _rows(self, which: slice | np.ndarray) -> Examples:
        """Rows of the data set in the study's order, as they were read."""
        return self._read().with_places()[which if self._order is None else self._order[which]]

    def _read(self) -> Examples:
        section = self._experiment.data
        if section.source == IN_MEMORY:
            if self._supplied.images is None:
                raise not_supplied("data.source", "data set", "data")
            return self._supplied.images
        if section.source == "cifar10":
            return data.read_cifar10(self._supplied.data_dir)
        if texts.is_text_file(section.source):
            return texts.read_texts(section.source)
        examples = self.read_arrays(
            section.source, section.labels, section.images_key, section.labels_key
        )
        conventions = self._model.conventions
        return examples if conventions and conventions.needs_names else self.by_position(examples)
