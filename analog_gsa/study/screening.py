"""From an estimator's indices to each output's list, and what the report says of it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..experiment.schema import ScreenSection
from ..results.lists import leading, shorten
from ..results.results import Effect, Histogram, IndexColumns, OutputArrays
from ..results.summary import HistoryPoint, OutputSummary, ScreenFigures
from ..sobol.result import MainEffect, SobolResult
from ..sobol.screen import Screen

_DRAWN = 4


def drawn_inputs(index: np.ndarray) -> np.ndarray:
    """The top inputs, whose main effects the report draws."""
    return leading(index, _DRAWN)


@dataclass(frozen=True)
class _List:
    chosen: np.ndarray
    threshold: float
    expected_false: float
    warnings: list[str]


class Screening:
    """Both screens of all outputs. The settings say which one makes the lists."""

    def __init__(self, result: SobolResult, section: ScreenSection) -> None:
        self._result, self._section = result, section
        self._rule = "fdr" if section.sigmas is None else "sigmas"
        sigmas = 4 if section.sigmas is None else section.sigmas
        self._levels = {"sigmas": sigmas, "fdr": section.fdr or 0.05}
        self._limits = section.model_dump(exclude={"sigmas", "fdr"}, exclude_none=True)
        with warnings.catch_warnings(action="ignore"):  # the notes are reported instead
            self._screens: dict[str, Screen] = {
                "sigmas": result.screen(sigmas),
                "fdr": result.screen(fdr=self._levels["fdr"]),
            }

    def history_point(self, k: int) -> HistoryPoint:
        """Output k's point on the curve of threshold against samples."""
        sigmas, fdr = self._figures("sigmas", k), self._figures("fdr", k)
        return HistoryPoint(self._result.samples, sigmas.threshold, sigmas.retained, fdr.retained)

    def output(
        self, k: int, effect_of: Callable[[int, int], MainEffect], histogram: Histogram
    ) -> tuple[OutputSummary, OutputArrays]:
        """Output k's figures and arrays. `effect_of` takes an input's number, and k."""
        result, sigmas, listed = self._result, self._screens["sigmas"], self._list(k)
        index = result.first_order[:, k]
        retained = np.zeros(len(index), bool)
        retained[listed.chosen] = True
        summary = OutputSummary(
            mean=float(result.mean[k]),
            std=float(np.sqrt(result.variance[k])),
            skewness=float(result.skewness[k]),
            threshold=_known(listed.threshold),
            retained=len(listed.chosen),
            retained_sum=float(index[listed.chosen].sum()),
            expected_false=float(listed.expected_false),
            rule=self._rule,
            limits=self._limits,
            sigma=float(sigmas.sigma[k]),
            sigma_source=str(sigmas.sigma_source[k]),
            retained_sums={str(n): float(sums[k]) for n, sums in sigmas.retained_sums.items()},
            screens={rule: self._figures(rule, k) for rule in self._screens},
            warnings=self._notes(k) + listed.warnings,
            nominal=None,
            layers=[],
        )
        columns = IndexColumns(
            first_order=index,
            standard_error=result.standard_error[:, k],
            ci_low=result.ci_low[:, k],
            ci_high=result.ci_high[:, k],
            p_value=result.p_value[:, k],
        )
        effects = {i: Effect(**vars(effect_of(i, k))) for i in drawn_inputs(index).tolist()}
        significant = self._screens[self._rule].retained[:, k]
        return summary, OutputArrays(columns, significant, retained, histogram, effects)

    def _figures(self, rule: str, k: int) -> ScreenFigures:
        screen = self._screens[rule]
        return ScreenFigures(
            level=self._levels[rule],
            retained=int(screen.retained[:, k].sum()),
            threshold=_known(screen.threshold[k]),
            retained_sum=float(screen.retained_sum[k]),
            expected_false=float(screen.expected_false[k]),
        )

    def _notes(self, k: int) -> list[str]:
        """Return the screen's notes on output k, which matter only under the sigma rule."""
        assert self._result.output_names
        opening = f"Output '{self._result.output_names[k]}'"
        notes = self._screens["sigmas"].notes if self._rule == "sigmas" else ()
        return [note for note in notes if note.startswith(opening)]

    def _list(self, k: int) -> _List:
        """What passes the screen, cut by `min_index`, `top` and `variance_share`."""
        screen, section = self._screens[self._rule], self._section
        index = self._result.first_order[:, k]
        chosen, unmet = shorten(index, screen.retained[:, k], **self._limits)
        threshold, expected_false = screen.threshold[k], screen.expected_false[k]
        cut_by_length = section.top is not None or section.variance_share is not None
        if cut_by_length and len(chosen):
            threshold = index[chosen[-1]]
        elif section.min_index:
            threshold = np.fmax(threshold, section.min_index)
        if self._limits:
            # No more are false than the inert inputs that could have so small a p-value.
            largest_p = self._result.p_value[chosen, k].max(initial=0)
            expected_false = min(expected_false, len(chosen), len(index) * largest_p)
        return _List(chosen, threshold, expected_false, unmet)


def _known(threshold: float) -> float | None:
    return None if np.isnan(threshold) else float(threshold)
