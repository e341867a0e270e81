"""The examples that a plan is fitted on. It is scored on others."""

from dataclasses import dataclass, replace
from typing import Protocol

from ..data import examples as data
from ..data import resemblance, texts
from ..data.examples import Examples
from ..data.selection import random_rows
from ..errors import InputError
from ..experiment.schema import Experiment
from ..networks.network import Network
from .data import CALIBRATION_NAME, DataSet
from .supplied import Supplied

_FEWEST_SPARE = 200
_LEAST_SHIFT = 0.25
"""Training examples are often augmented, so only a gross difference is worth a warning."""


class HasData(Protocol):
    """What a `Subject` has before it is put on a device."""

    experiment: Experiment
    supplied: Supplied
    data: DataSet
    network: Network
    examples: Examples

    @property
    def held_out(self) -> Examples | None: ...


@dataclass(frozen=True, eq=False)
class CalibrationData:
    examples: Examples
    """In a random order, so that any stretch of them is a fair sample. They have no labels."""
    description: str
    """Where they are from, in words that can follow "2,000 examples"."""
    warnings: list[str]


def calibration_for(subject: HasData, given: Examples | None) -> CalibrationData:
    """`given`, or `plan.source`, or else the best examples that the study's own data set has."""
    examples, description = _choose(subject, given)
    examples = replace(examples, labels=None)
    is_given = given is not None or bool(subject.experiment.plan.source)
    is_from_elsewhere = is_given and not subject.supplied.only_calibration
    warnings = _unlike_the_studied(examples, subject.examples) if is_from_elsewhere else []
    return CalibrationData(examples, description, warnings)


def _choose(subject: HasData, given: Examples | None) -> tuple[Examples, str]:
    section, source = subject.experiment.plan, subject.data

    def drawn(examples: Examples, most: int = section.count) -> Examples:
        return examples.with_places()[random_rows(len(examples), most)]

    if given is not None:
        examples = _like_the_studied(subject, drawn(given), CALIBRATION_NAME, "calibration")
        return examples, "given from Python"
    if section.source:
        try:
            if texts.is_text_file(section.source):
                whole = texts.read_texts(section.source)
            else:
                whole = source.read_arrays(section.source, None, section.images_key, None)
        except InputError as error:
            raise InputError(str(error).replace("data.images_key", "plan.images_key")) from None
        examples = _like_the_studied(subject, drawn(whole), section.source, "plan.source")
        return examples, f"of {section.source}"
    if subject.experiment.data.source == "cifar10":  # whose training set is shuffled already
        training = data.read_cifar10(subject.supplied.data_dir, training=True)[: section.count]
        examples = _like_the_studied(subject, training, "cifar10", "data.source")
        return examples, "of CIFAR-10's training set"
    spare = source.spare(section.count)
    if spare and len(spare) >= min(_FEWEST_SPARE, section.count):
        conformed = subject.network.conform(spare, source.name)
        return conformed, "that are neither studied nor held out"
    # With none held out, half of the study's own are kept back to score the plan on.
    usable = source.count if subject.held_out else max(1, source.count // 2)
    return drawn(subject.examples, min(usable, section.count)), "of the study's own"


def _like_the_studied(subject: HasData, examples: Examples, name: str, key: str) -> Examples:
    """With the inputs in the order of the study's data, preprocessed and fit for the model."""
    examples = subject.data.tokenized(examples, name)
    names, wanted = subject.data.input_names, len(subject.examples.inputs)
    if not names:
        examples = subject.data.by_position(examples)
    by_name = wanted > 1 and bool(names and examples.names)
    if len(examples.inputs) != wanted or (by_name and sorted(examples.names) != sorted(names)):
        given = ", ".join(examples.names) or f"{len(examples.inputs)} unnamed array(s)"
        studied = ", ".join(names) or f"{wanted} unnamed array(s)"
        raise InputError(
            f"The inputs of {name} are {given}, and those of the study's data are {studied}. "
            "Give the same ones."
        )
    if by_name:
        examples = examples.in_order(names)
    examples = replace(examples, labels=None, names=names or examples.names)
    examples = subject.data.prepared(examples, name, key)
    try:
        return subject.network.conform(examples, name)
    except InputError as error:
        raise InputError(str(error).replace("data.source: ", f"{key}: ")) from None


def _unlike_the_studied(examples: Examples, studied: Examples) -> list[str]:
    studied = replace(studied, labels=None)
    pairs = zip(examples.inputs, studied.inputs, strict=True)
    comparable = all(ours.shape[1:] == theirs.shape[1:] for ours, theirs in pairs)
    if not comparable or not resemblance.values_differ(examples, studied, _LEAST_SHIFT):
        return []
    return [
        "The calibration examples do not resemble the studied ones: their values are distributed "
        "differently. A plan helps on inputs like those that it was fitted on, so check that both "
        "cover all classes and are scaled alike."
    ]
