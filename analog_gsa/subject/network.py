"""Opening the network in its framework, which is imported only here."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from ..data.examples import TOKENS_NAME, Examples
from ..data.texts import Tokenizer
from ..errors import InputError
from ..experiment.schema import IN_MEMORY, Experiment
from ..hardware.device import Device
from ..networks.layers import LayerNote
from ..networks.network import Network, NetworkOptions
from ..results.summary import DigitalShare
from .device_files.measurements import with_files_read
from .supplied import Framework, Supplied, framework_of, not_supplied

if TYPE_CHECKING:
    from ..networks.torch.conventions import Conventions

_ENGINES = {"keras": "tensorflow", "torch": "torch"}
_LARGE_DIGITAL_SHARE = 0.1


@dataclass(frozen=True)
class Model:
    """A model that is loaded, and becomes a network once there are examples to try it on."""

    framework: Framework
    open: Callable[[Examples], Network]
    tokenizer: Callable[[], Tokenizer] | None = None
    """It loads the tokenizer, once there are texts."""
    input_names: tuple[str, ...] = ()
    """The arguments that a PyTorch model takes by name, in their order."""
    conventions: "Conventions | None" = None
    """How a `transformers` model takes its examples."""

    @property
    def takes_tokens(self) -> bool:
        """Whether it is a `transformers` model for texts."""
        return self.conventions is not None and self.conventions.main_input == TOKENS_NAME

    @property
    def predicts_next_token(self) -> bool:
        """Whether its labels are to be shifted. That is known once it has been tried."""
        return self.conventions is not None and self.conventions.predicts_next_token


def load_model(experiment: Experiment, supplied: Supplied) -> Model:
    section = experiment.network
    if section.model == IN_MEMORY and supplied.model is None:
        raise not_supplied("network.model", "model", "model")
    framework: Framework = "keras"
    if section.is_built_by_function or section.is_folder:
        framework = "torch"
    if section.model == IN_MEMORY:
        framework = framework_of(supplied.model)
    if experiment.inference not in ("auto", "crosssim", _ENGINES[framework]):
        raise InputError(
            f"inference: '{experiment.inference}' cannot run this model. Use 'auto', or "
            f"'{_ENGINES[framework]}'."
        )
    options = NetworkOptions(
        digital=section.digital,
        only=supplied.only_layers,
        fold_batch_norm=section.fold_batch_norm,
        kernels=experiment.inference == "auto",
        trims=all(metric.takes_any_length for metric in experiment.metrics),
        any_length=supplied.labels_optional,  # a plan without a study is verified on any data
    )
    load = _load_torch if framework == "torch" else _load_keras
    return load(experiment, supplied, options)


def _name(experiment: Experiment) -> str:
    return "network.model" if experiment.network.model == IN_MEMORY else experiment.network.model


def _load_keras(experiment: Experiment, supplied: Supplied, options: NetworkOptions) -> Model:
    from ..networks.keras import models
    from ..networks.keras.network import KerasNetwork

    model, digest = supplied.model, None
    if experiment.network.model != IN_MEMORY:
        model, digest = models.load_model(experiment.network.model, supplied.data_dir)
    name = _name(experiment)
    return Model("keras", lambda examples: KerasNetwork(model, name, examples, options, digest))


def _load_torch(experiment: Experiment, supplied: Supplied, options: NetworkOptions) -> Model:
    from ..networks.torch import copies, hugging_face, models, sentence_folder
    from ..networks.torch.conventions import Conventions, Scored
    from ..networks.torch.missing_parts import MissingParts
    from ..networks.torch.network import TorchNetwork

    section, metrics = experiment.network, experiment.metrics
    outputs = [metric.output for metric in metrics]
    missing, settings = None, hugging_face.TextSettings()
    if section.model == IN_MEMORY:
        model = supplied.model
    elif section.is_folder:
        folder = sentence_folder.read_folder(Path(section.model))
        model, lacking = hugging_face.load_folder(folder.transformer, with_head=not folder.modules)
        missing = MissingParts(model, lacking, outputs, folder.transformer) if lacking else None
        settings = folder.settings
    else:
        model = models.load_model(section.model, section.weights)
    conventions = None
    if transformer := hugging_face.transformer_in(model):
        by_class = [metric for metric in metrics if metric.is_by_class]
        scored = Scored(
            outputs=outputs,
            some_by_labels=bool(by_class),
            all_by_labels=len(by_class) == len(metrics),
            as_own_loss=any(
                metric.kind in ("cross_entropy", "perplexity") and metric.class_axis != "none"
                for metric in by_class
            ),
        )
        conventions = Conventions(transformer, scored, settings, missing)

    @cache
    def tokenizer() -> hugging_face.SavedTokenizer:
        limit = conventions.most_tokens if conventions else None
        return hugging_face.SavedTokenizer(section.tokenizer, model, settings, limit)

    def opened(examples: Examples) -> Network:
        digital = [*options.digital, *(missing.blank_layers if missing else ())]
        return TorchNetwork(model, _name(experiment), examples, replace(options, digital=digital))

    if section.is_folder and folder.modules:
        unnamed = {metric.kind for metric in metrics if metric.output is None}
        folder.attach(model, tokenizer, outputs, only_cosine=unnamed <= {"cosine"})
    arguments = inspect.signature(copies.unwrapped(model).forward).parameters.values()
    names = [a.name for a in arguments if a.kind in (a.POSITIONAL_OR_KEYWORD, a.KEYWORD_ONLY)]
    return Model("torch", opened, tokenizer, tuple(names), conventions)


def layer_devices(experiment: Experiment, network: Network) -> list[Device]:
    """Each analog layer's device settings, with the curve of any measured device."""
    device_of: dict[int | None, Device] = {}
    for key, keys in experiment.layers.items():
        layer = network.find(key, f"layers.{key}")
        if layer.number in device_of or not layer.analog:
            fault = "has settings twice" if layer.analog else "is also under network.digital"
            raise InputError(f"layers.{key}: layer '{layer.name}' {fault}. Remove one entry.")
        if keys.calibration is not None:
            raise InputError(
                f"layers.{key}.calibration: a chip is calibrated as a whole. Move that key under "
                "'device'."
            )
        of_the_chip = {"calibration": experiment.device.calibration}
        device_of[layer.number] = experiment.device.overridden(keys).model_copy(update=of_the_chip)
    devices = [device_of.get(layer.number, experiment.device) for layer in network.layers]
    return with_files_read(devices)


def digital_share(network: Network, with_embeddings: bool = True) -> DigitalShare:
    digital = [note for note in network.notes if not note.analog and note.in_matrices]
    digital = [note for note in digital if with_embeddings or not _is_embedding(note)]
    digital.sort(key=lambda note: -note.in_matrices)
    weights = sum(note.in_matrices for note in digital)
    analog = sum(layer.size for layer in network.layers)
    return DigitalShare(weights, weights / (weights + analog), [note.name for note in digital])


def _is_embedding(note: LayerNote) -> bool:
    return "Embedding" in note.kind and note.number is None


def embedding_notes(network: Network) -> list[str]:
    weights = sum(note.in_matrices for note in network.notes if _is_embedding(note))
    usual = f"The embeddings ({weights:,} weights) stay digital, as is usual: they are looked up."
    return [usual] if weights else []


def digital_warnings(network: Network) -> list[str]:
    """Warn if many weights stay digital. Embeddings do not count, since they usually do."""
    digital = digital_share(network, with_embeddings=False)
    if digital.share <= _LARGE_DIGITAL_SHARE:
        return []
    more = f" and {len(digital.layers) - 5:,} more" if len(digital.layers) > 5 else ""
    besides = " besides the embeddings" if any(map(_is_embedding, network.notes)) else ""
    return [
        f"{digital.share:.0%} of the weights{besides} stay digital, in "
        f"{', '.join(digital.layers[:5])}{more}. They get no error and no index, so the results "
        "describe only the rest. `analog-gsa check` says why."
    ]
