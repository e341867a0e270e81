"""Which stored rows of verification.json stay beside new ones."""

from dataclasses import replace

import numpy as np

from ...results.verification import NO_WEIGHTS, Measurement


def _kind(row: Measurement) -> tuple[object, ...]:
    search = (row.way, row.target.statistic, row.target.value) if row.target else ()
    return row.output, row.age is None, *search


def merged(old: list[Measurement], new: list[Measurement]) -> list[Measurement]:
    """New measurements replace the old ones of the same kind: curves, ages or one search."""
    replaced = set(map(_kind, new))
    return [row for row in old if _kind(row) not in replaced] + new


def merged_by_ranking(old: list[Measurement], new: list[Measurement]) -> list[Measurement]:
    """As `merged`, where `new` holds only one ranking, beside `none`.

    The other rankings stay if they were measured on the same chips with the same settings, which
    shows in that `none` has come out as it did then.
    """
    kinds, measured = set(map(_kind, new)), {row.ranking for row in new}
    alike = [row for row in old if _kind(row) in kinds]
    now, then = ([row for row in rows if row.ranking == NO_WEIGHTS] for rows in (new, alike))
    if not now or len(now) != len(then) or not all(map(_is_repeat, now, then)):
        return merged(old, new)
    kept = [row for row in old if _kind(row) not in kinds or row.ranking not in measured]
    return kept + [_with_comparisons(row, alike) for row in new]


def _is_repeat(row: Measurement, earlier: Measurement) -> bool:
    """Whether two rows measured the same procedure, with the same settings and chips."""

    def conditions(measured: Measurement) -> tuple[object, ...]:
        procedure = measured.ranking, measured.weights, measured.age
        return (
            *procedure,
            measured.samples,
            measured.run_samples,
            measured.factor,
            measured.precision,
        )

    now, then = [(measured.mean, measured.std, measured.p5) for measured in (row, earlier)]
    return conditions(row) == conditions(earlier) and np.allclose(now, then, rtol=1e-6, atol=0)


def _with_comparisons(row: Measurement, old: list[Measurement]) -> Measurement:
    """A row that is measured again keeps what was found against the rankings that stay."""
    earlier = next((stored for stored in old if _is_repeat(row, stored)), None)
    if earlier is None:
        return row
    return replace(
        row,
        beats_sobol=earlier.beats_sobol,
        beats_calibration=earlier.beats_calibration,
        behind=earlier.behind,
    )
