"""Sampling and evaluating, against CrossSim and plain TensorFlow."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from analog_gsa.data.downloads import data_folder
from analog_gsa.experiment.reader import load_experiment
from analog_gsa.hardware.simulators import crosssim_version
from analog_gsa.study.study import Study, prepare
from analog_gsa.study.tally import Tally
from analog_gsa.subject.streams import Stream
from analog_gsa.subject.supplied import Supplied

from .timing import Row, race


@cache
def study_of(
    name: str, simulator: str, inference: str = "auto", calibration: str | None = None
) -> Study:
    keys = {"simulator": simulator, "inference": inference}
    loaded = load_experiment(
        name, keys | ({"device.calibration": calibration} if calibration else {})
    )
    return prepare(*loaded, Supplied(data_folder(None)))


@cache
def plain_evaluation(name: str) -> Callable[[], object]:
    """One evaluation by a plain `tf.function`, in the chunk size that suits it best."""
    from analog_gsa.networks.keras.backend import tf
    from analog_gsa.networks.keras.models import load_model

    study = study_of(name, "builtin")
    model, _ = load_model(study.experiment.network.model, data_folder(None))
    # With the weights frozen to constants, TensorFlow folds batch normalization itself.
    from tensorflow.python.framework.convert_to_constants import convert_variables_to_constants_v2

    def in_chunks(size: int) -> Callable[[], object]:
        parts = [
            tf.constant(part)
            for part in np.split(study.subject.examples.x, len(study.subject.examples) // size)
        ]
        traced = tf.function(lambda x: model(x, training=False)).get_concrete_function(parts[0])
        function = convert_variables_to_constants_v2(traced)
        return lambda: [function(part)[0].numpy() for part in parts]

    options = {str(k): in_chunks(len(study.subject.examples) // k) for k in (1, 5, 20)}
    seconds = race(3, **options)
    return options[min(seconds, key=seconds.__getitem__)]


def whole_realizations(study: Study, count: int) -> Callable[[], object]:
    """Sample, evaluate and accumulate `count` realizations."""
    tally = Tally.begin(study.experiment, study.subject.sampler)
    return lambda: list(tally.fill(study, tally.count, tally.count + count))


def _sampler() -> Iterator[Row]:
    from analog_gsa.hardware.crosssim.sampler import CrossSimSampler

    seeds, ours = Stream.STUDY.seeds(0, range(20)), study_of("cifar10", "builtin").subject.sampler
    theirs = study_of("cifar10", "crosssim").subject.sampler
    pairs = []
    for section in map(theirs.sampler, theirs.parts):
        assert isinstance(section, CrossSimSampler)
        pairs += [(layer.core, layer.layout.matrix) for layer in section.layers]
    seconds = race(
        5,
        ours=lambda: ours.draw(seeds),
        theirs=lambda: [(c.set_matrix(m), c.get_matrix()) for _ in seeds for c, m in pairs],
    )
    ratio = seconds["theirs"] / seconds["ours"]
    yield (
        "Built-in sampler, ResNet-14",
        f"{seconds['ours'] * 50:.2g} ms",
        f"CrossSim set and get: {seconds['theirs'] * 50:.3g} ms",
        f"{ratio:.3g}×",
    )


def _network(name: str, label: str, count: int) -> Iterator[Row]:
    plain, few = plain_evaluation(name), max(2, count // 10)
    engines = {
        "built-in sampler": (whole_realizations(study_of(name, "builtin"), count), count),
        "`inference: tensorflow`": (
            whole_realizations(study_of(name, "builtin", "tensorflow"), few),
            few,
        ),
        "plain": (lambda: [plain() for _ in range(few)], few),
    }
    if crosssim_version():
        engines["CrossSim sampler"] = (whole_realizations(study_of(name, "crosssim"), count), count)
    seconds = race(4, **{engine: function for engine, (function, _) in engines.items()})
    each = {engine: 1000 * seconds[engine] / n for engine, (_, n) in engines.items()}
    for engine in sorted(each.keys() - {"plain"}, key=each.__getitem__):
        ratio = each["plain"] / each[engine]
        yield (
            f"{label}, {engine}",
            f"{each[engine]:.3g} ms",
            f"plain `tf.function`, evaluation alone: {each['plain']:.3g} ms",
            f"{ratio:.3g}×",
        )
    if crosssim_version():
        analog = study_of(name, "crosssim", "crosssim")
        slow = 1000 * race(1, layers=lambda: analog.realize(range(1)))["layers"]
        ours = each["built-in sampler"]
        yield (
            "",
            f"{ours:.3g} ms",
            f"CrossSim's layers: {slow:,.0f} ms",
            f"{slow / ours:.3g}×",
        )


def _signals() -> Iterator[Row]:
    """What a plan asks of the network: a batch's inputs and slopes, for two directions."""
    count = 16

    def one_batch(inference: str) -> Callable[[], object]:
        subject = study_of("cifar10", "builtin", inference).subject
        weights, batch = subject.mapped_weights(), subject.examples[:count]
        return lambda: subject.network.signals(weights, batch, lambda y: np.array([y.joined] * 2))

    seconds = race(7, ours=one_batch("auto"), theirs=one_batch("tensorflow"))
    yield (
        "ResNet-14 signals for a plan, per image",
        f"{1000 * seconds['ours'] / count:.2g} ms",
        f"`inference: tensorflow`: {1000 * seconds['theirs'] / count:.2g} ms",
        f"{seconds['theirs'] / seconds['ours']:.3g}×",
    )


def rows() -> Iterator[Row]:
    if crosssim_version():
        yield from _sampler()
    yield from _network("satellite", "Satellite realization", 200)
    yield from _network("cifar10", "ResNet-14 realization", 8)
    yield from _signals()
