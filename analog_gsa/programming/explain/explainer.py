"""Running `explain`, and keeping its evaluations so that it resumes."""

import time
from dataclasses import dataclass, field

import numpy as np

from ..._progress import progress as progress_bar
from ..._stopping import StopRequest, stop_requests
from ...errors import InputError, Stopped
from ...results.explanation import Explanation, LayerEffect, Remedy
from ...results.folder import EXPLAIN_STATE, RunFolder
from ...results.hdf5 import load_tree, save_tree
from ...results.records import plain, rebuild
from ...results.results import Results
from ...subject.subject import Subject
from ..statistics import mean_interval, spread
from .layers import LayerSample, LayerSampler, layer_effects
from .remedies import Change, changes_for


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


class Explainer:
    """Realization i depends on the seed and i alone, so a later call only adds what is missing."""

    def __init__(
        self, subject: Subject, folder: RunFolder, results: Results, output: str, shown: bool
    ) -> None:
        self._subject, self._results, self._name, self._shown = subject, results, output, shown
        self._output, self._settings = results.output_number(output), subject.experiment.explain
        self._sampler = LayerSampler(subject, self._output, self._settings.subset)
        self._path, self._saved_at = folder.path / EXPLAIN_STATE, time.monotonic()
        self._stored = load_tree(self._path) if self._path.is_file() else {}
        self._done = _Evaluations(self._sampler.subset)
        if str(self._output) in self._stored:
            self._done = rebuild(_Evaluations, self._stored[str(self._output)], self._path)
        if self._done.subset != self._sampler.subset:  # the remedies use all images, and stay
            self._done = _Evaluations(self._sampler.subset, [], self._done.changes)
        self._notes: list[str] = []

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
        changes, wanted = list(changes_for(self._subject, effects)), self._settings.remedy_samples
        remedies: list[Remedy] = []
        with progress_bar("Remedies", 0, len(changes), self._shown) as show:
            for number, change in enumerate(changes, 1):
                if tried := self._try(change, request):
                    values = np.array(tried.values[:wanted])
                    gains = values - self._done.changes[changes[0].name].values[:wanted]
                    remedy = Remedy(
                        **vars(spread(values)),
                        change=change.name,
                        nominal=tried.nominal,
                        mean_gain=gains.mean(),
                        mean_gain_interval=mean_interval(gains),
                        digital_weights=change.digital_weights,
                    )
                    remedies.append(remedy)
                show(number)
        return remedies

    def _try(self, change: Change, request: StopRequest) -> _Tried | None:
        tried = self._done.changes.get(change.name)
        if tried and len(tried.values) >= self._settings.remedy_samples:
            return tried
        try:
            variant = change.make()
        except InputError as error:
            self._notes.append(f"'{change.name}' was not tried. {error}")
            return None
        if tried is None:
            tried = self._done.changes[change.name] = _Tried(variant.metrics(None)[self._output])
        while len(tried.values) < self._settings.remedy_samples:
            tried.values.append(variant.metrics(len(tried.values))[self._output])
            self._pause(request)
        return tried

    def _pause(self, request: StopRequest) -> None:
        request.check()
        if time.monotonic() - self._saved_at >= self._subject.experiment.checkpoint_seconds:
            self._save()

    def _save(self) -> None:
        save_tree(self._path, self._stored | {str(self._output): plain(self._done)})
        self._saved_at = time.monotonic()
