"""Sampling and evaluating, against CrossSim and plain TensorFlow."""

from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

from analog_gsa.hardware.choose import crosssim_version
from analog_gsa.networks.backend import tf
from analog_gsa.study.experiment import load_experiment
from analog_gsa.study.run import prepare
from analog_gsa.study.streams import Stream
from analog_gsa.study.study import Study
from analog_gsa.study.tally import Tally

from .timing import Row, goal, race


@cache
def study_of(name: str, simulator: str, inference: str = "auto") -> Study:
    return prepare(*load_experiment(name, {"simulator": simulator, "inference": inference}), None)


@cache
def plain_evaluation(name: str) -> Callable[[], Any]:
    """One evaluation by a plain `tf.function`, in the chunk size that suits it best."""
    study = study_of(name, "builtin")
    function, weights = tf.function(study.network.apply), tf.constant(study.network.weights)

    def in_chunks(size: int) -> Callable[[], Any]:
        x = study.images.x
        parts = [tf.constant(x[start : start + size]) for start in range(0, len(x), size)]
        return lambda: [function(weights, part).numpy() for part in parts]

    options = {str(k): in_chunks(len(study.images) // k) for k in (1, 5, 20)}
    seconds = race(3, **options)
    return options[min(seconds, key=seconds.__getitem__)]


def _whole(study: Study, count: int) -> Callable[[], Any]:
    """Sample, evaluate and accumulate `count` realizations."""
    tally = Tally.begin(study.experiment, study.sampler)
    return lambda: list(tally.fill(study, tally.count, tally.count + count))


def _sampler() -> Iterator[Row]:
    seeds, ours = Stream.STUDY.seeds(0, range(20)), study_of("cifar10", "builtin").sampler
    theirs = study_of("cifar10", "crosssim").sampler
    pairs = list(zip(theirs.cores, theirs._matrices, strict=True))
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
        goal("5×", ratio >= 5),
    )


def _network(name: str, label: str, count: int, wanted: float) -> Iterator[Row]:
    plain, few = plain_evaluation(name), max(2, count // 10)
    ways = {
        "built-in sampler": (_whole(study_of(name, "builtin"), count), count),
        "`inference: tensorflow`": (_whole(study_of(name, "builtin", "tensorflow"), few), few),
        "plain": (lambda: [plain() for _ in range(few)], few),
    }
    if crosssim_version():
        ways["CrossSim sampler"] = (_whole(study_of(name, "crosssim"), count), count)
    seconds = race(4, **{way: function for way, (function, _) in ways.items()})
    each = {way: 1000 * seconds[way] / n for way, (_, n) in ways.items()}
    for way in sorted(each.keys() - {"plain"}, key=each.__getitem__):
        ratio = each["plain"] / each[way]
        yield (
            f"{label}, {way}",
            f"{each[way]:.3g} ms",
            f"plain `tf.function`, evaluation alone: {each['plain']:.3g} ms",
            f"{ratio:.3g}×",
            goal(f"{wanted}×", ratio >= wanted) if "sampler" in way else "",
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
            "",
        )


def rows() -> Iterator[Row]:
    if crosssim_version():
        yield from _sampler()
    yield from _network("satellite", "Satellite realization", 200, 2.5)
    yield from _network("cifar10", "ResNet-14 realization", 8, 1)
