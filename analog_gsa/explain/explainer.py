"""Running `explain`, and keeping its evaluations so that it resumes."""

import time
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from .._support._progress import progress as progress_bar
from .._support._progress import say
from .._support._stopping import StopRequest, stop_requests
from ..errors import InputError, Stopped
from ..programming.verify.statistics import mean_interval, spread
from ..results.explanation import Explanation, LayerEffect, Remedy
from ..results.folder import EXPLAIN_STATE, RunFolder
from ..results.hdf5 import load_tree, save_tree
from ..results.records import plain, rebuild
from ..results.results import Results
from ..subject.subject import Subject
from .contest import FIRST_LOOK, chips_needed, level_for
from .layers import LayerSample, LayerSampler, layer_effects
from .remedies import Change, Variant, changes_for

_FEWEST_QUICK_SAMPLES = 60
"""The coverage of the layers' intervals is measured down to so many realizations."""


def quick_samples(usual: int) -> int:
    """The realizations for the layers with `--quick`: a quarter, which doubles their intervals."""
    return min(usual, max(usual // 4, _FEWEST_QUICK_SAMPLES))


@dataclass
class _Tried:
    """One change's metric: without errors, and per realization."""

    nominal: float
    values: list[float] = field(default_factory=list)


@dataclass
class _Evaluations:
    """What explain.h5 holds, for one output."""

    subset: int
    samples: list[LayerSample] = field(default_factory=list)
    changes: dict[str, _Tried] = field(default_factory=dict)
    calibration: str | None = None
    """The digest of the examples that remedies were fitted or calibrated on."""


class Explainer:
    """Runs `explain`.

    Realization i depends on the seed and i alone, so a later call only adds what is missing.
    """

    def __init__(
        self,
        subject: Subject,
        folder: RunFolder,
        results: Results,
        output: str,
        shown: bool,
        quick: bool = False,
    ) -> None:
        self._subject, self._results, self._name, self._shown = subject, results, output, shown
        self._output, self._settings = results.output_number(output), subject.experiment.explain
        self._sampler = LayerSampler(subject, self._output, self._settings.subset)
        self._path, self._saved_at = folder.path / EXPLAIN_STATE, time.monotonic()
        self._stored = load_tree(self._path) if self._path.is_file() else {}
        self._done = _Evaluations(self._sampler.subset)
        if str(self._output) in self._stored:
            self._done = rebuild(_Evaluations, self._stored[str(self._output)], self._path)
        if self._done.subset != self._sampler.subset:  # the remedies use all examples, and stay
            self._done = replace(self._done, subset=self._sampler.subset, samples=[])
        with suppress(InputError):  # without such examples, those remedies are not tried
            if self._done.calibration not in (None, subject.calibration_digest):
                self._done.changes = {}
            self._done.calibration = subject.calibration_digest
        self._quick = quick
        self._notes: list[str] = []
        self._latest: dict[str, Variant] = {}

    def explain(self) -> Explanation:
        with stop_requests() as request:
            try:
                samples = self._layer_samples(request)
                nominal = float(self._subject.nominal[self._output])
                mean = nominal + float(np.mean([sample.shift for sample in samples]))
                effects = layer_effects(
                    self._subject, samples, self._results.arrays(self._name), mean
                )
                remedies = self._remedies(effects, request)
            except (Stopped, InputError):
                self._save()
                raise
        self._save()
        return Explanation(
            output=self._name,
            samples=len(samples),
            images=self._sampler.subset,
            remedy_samples=self._settings.remedy_samples,
            mean=mean,
            nominal=nominal,
            better=self._subject.metrics[self._output].better,
            layers=effects,
            remedies=remedies,
            notes=self._notes,
        )

    def _layer_samples(self, request: StopRequest) -> list[LayerSample]:
        samples, wanted = self._done.samples, self._settings.samples
        with progress_bar("Layers", len(samples), wanted, self._shown) as show:
            while len(samples) < wanted:
                samples.append(self._sampler.sample(len(samples)))
                show(len(samples))
                self._pause(request)
        if np.mean([sample.a_b for sample in samples[:wanted]]) <= 0:
            raise InputError(
                f"{self._name} does not vary with the programming errors, or not beyond the noise "
                "of its subsets. Raise --subset or --samples."
            )
        return samples[:wanted]

    def _remedies(self, effects: list[LayerEffect], request: StopRequest) -> list[Remedy]:
        changes, most = list(changes_for(self._subject, effects)), self._settings.remedy_samples
        possible = []
        with progress_bar("Remedies", 0, len(changes), self._shown) as show:
            for number, change in enumerate(changes, 1):
                if self._try(change, min(FIRST_LOOK, most) if self._quick else most, request):
                    possible.append(change)
                show(number)
        needed = self._contest(possible, request) if self._quick else [most] * len(possible)
        unchanged, remedies = self._values(changes[0], most, request), []
        for change, chips in zip(possible, needed, strict=True):
            values, level = self._values(change, chips, request), level_for(chips, most)
            gains = values - unchanged[:chips]
            remedy = Remedy(
                **vars(spread(values, level)),
                change=change.name,
                nominal=self._done.changes[change.name].nominal,
                mean_gain=gains.mean(),
                mean_gain_interval=mean_interval(gains, level),
                digital_weights=change.digital_weights,
                samples=chips,
            )
            remedies.append(remedy)
        return remedies

    def _contest(self, changes: list[Change], request: StopRequest) -> list[int]:
        """How many chips each change needs."""
        better = self._subject.metrics[self._output].better
        nominal = self._done.changes[changes[0].name].nominal

        def losses(number: int, chips: int) -> np.ndarray:
            values = self._values(changes[number], chips, request)
            return -better * values if better else (values - nominal) ** 2

        say("Giving more chips to the remedies that may still be the best.", self._shown)
        is_analog = [not change.digital_weights for change in changes]
        return chips_needed(losses, is_analog, self._settings.remedy_samples)

    def _try(self, change: Change, chips: int, request: StopRequest) -> bool:
        """Score it on the first so many chips, or note why the device cannot take it."""
        if self._lacks(change, chips):
            try:
                self._variant(change)
            except InputError as error:
                self._notes.append(f"'{change.name}' was not tried. {error}")
                return False
        self._values(change, chips, request)
        return True

    def _values(self, change: Change, chips: int, request: StopRequest) -> np.ndarray:
        """The metric on the first so many chips. Only those that are missing are evaluated."""
        tried = self._done.changes
        if change.name not in tried:
            tried[change.name] = _Tried(self._variant(change).metrics(None)[self._output])
        values = tried[change.name].values
        while len(values) < chips:
            values.append(self._variant(change).metrics(len(values))[self._output])
            self._pause(request)
        return np.array(values[:chips])

    def _lacks(self, change: Change, chips: int) -> bool:
        tried = self._done.changes.get(change.name)
        return tried is None or len(tried.values) < chips

    def _variant(self, change: Change) -> Variant:
        """Make the changed study. Only the latest is kept, as each holds a whole chip's targets."""
        if change.name not in self._latest:
            self._latest.clear()
            self._latest[change.name] = change.make()
        return self._latest[change.name]

    def _pause(self, request: StopRequest) -> None:
        request.check()
        if time.monotonic() - self._saved_at >= self._subject.experiment.checkpoint_seconds:
            self._save()

    def _save(self) -> None:
        save_tree(self._path, self._stored | {str(self._output): plain(self._done)})
        self._saved_at = time.monotonic()
