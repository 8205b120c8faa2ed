"""What a receiver's readings show by themselves, before any model is fitted.

A reference pattern, probed again and again through a round, gives the noise, shows steps in the
receiver's gain, and tells whether each reading belongs to an earlier probe.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter

from irsctl.model.channel import Patterns, Real
from irsctl.model.layout import Indices

Mask = NDArray[np.bool_]

MOST_LATE = 3
_FEWEST_REFERENCES = 5
_LEAST_STEP_DB = 1.5
_LEAST_RUN = 3  # references that must agree on a new gain
_LEAST_SIDE = 8  # readings that must, where there are no references
_AGREEMENT_DB = 1.0


class Readings(NamedTuple):
    """One receiver's readings, each beside the probe that it belongs to.

    Attributes:
        amplitudes: |e| at the receiver's latest gain, shape (P,); NaN where there is none to use.
        bound: 1 where the receiver clips, -1 where it is at its floor, else 0; shape (P,).
        kinds: a number that is the same for probes of the same pattern, shape (P,).
        late: by how many probes the readings came late.
        step_db: how far the latest gain is above an earlier one, after a step.
        noise_db: the spread of the reference's readings; 0 if there are too few.
        unsettled: whether the last reference is off, so that the gain may just have stepped.
    """

    amplitudes: Real
    bound: NDArray[np.int8]
    kinds: Indices
    late: int = 0
    step_db: float = 0.0
    noise_db: float = 0.0
    unsettled: bool = False

    @property
    def heard(self) -> Mask:
        return ~np.isnan(self.amplitudes)

    @property
    def vary(self) -> bool:
        heard = self.amplitudes[self.heard]
        return len(heard) > 2 and bool(np.ptp(heard) > 1e-9 * heard.max())

    def under(self, rows: list[int]) -> float:
        """Return one pattern's |e|, by the mean in dB of all but wild readings; NaN for none."""
        heard = self.amplitudes[rows][~np.isnan(self.amplitudes[rows])]
        if len(heard) < 2:
            return float(heard[0]) if len(heard) else np.nan
        middle = np.sort(heard)[(len(heard) - 1) // 2]
        above_db = level_db(heard) - level_db(middle)
        near = np.abs(above_db) < _AGREEMENT_DB + 3 * self.noise_db
        return float(middle * 10 ** (above_db[near].mean() / 20))

    def beside(self, predicted: Real) -> tuple[Real, Real]:
        """Return predictions of |e|, from shape (P,), and the readings, where there are both.

        A prediction beyond a reading's bound agrees with it.
        """
        rows = self.heard & ~np.isnan(predicted)
        predicted, measured = predicted[rows], self.amplitudes[rows]
        return np.where(
            (predicted - measured) * self.bound[rows] > 0, measured, predicted
        ), measured

    def confirmed(self) -> Mask:
        """Return which readings agree with most others of their pattern, and with at least two."""
        levels, agree = level_db(self.amplitudes), np.zeros(len(self.kinds), bool)
        for kind in np.flatnonzero(np.bincount(self.kinds[self.heard]) > 2):
            rows = (self.kinds == kind) & self.heard
            near = np.abs(levels[rows] - np.median(levels[rows])) < _AGREEMENT_DB + self.noise_db
            agree[rows] = near & (near.sum() > 2)
        agree[self.bound != 0] = False  # the value for "no signal" agrees with itself
        return agree

    def ordinary(self) -> Mask:
        """Return which readings are confirmed, or lie where those of random patterns do."""
        levels = level_db(self.amplitudes)
        low, high = np.percentile(levels[self.heard], [25, 75])
        width = max(high - low, 1.0)
        within: Mask = (levels >= low - 4 * width) & (levels <= high + 1.5 * width)
        return within | self.confirmed()


def level_db(amplitudes: Real | float) -> Real:
    return np.asarray(20 * np.log10(np.maximum(amplitudes, 1e-300)))


def kinds_of(patterns: Patterns) -> Indices:
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in patterns])


def tidy(
    amplitudes: Real, kinds: Indices, references: Indices, late: int | None = None
) -> Readings:
    """Put right what the references show of |e|, shape (P,), which is NaN for a missed reading."""
    late = _lateness(level_db(amplitudes), references) if late is None else late
    amplitudes = np.append(amplitudes[late:], np.full(late, np.nan))
    readings = Readings(amplitudes, _bounds(amplitudes, kinds), kinds, late)
    references = references[readings.heard[references]]
    return _without_steps(readings, references) if len(references) > 2 else readings


def without_step(readings: Readings, predicted: Real) -> Readings | None:
    """Undo the clearest step in how far the readings lie above a prediction of |e|, shape (P,)."""
    rows = np.flatnonzero(readings.heard & (readings.bound == 0))
    misses = level_db(readings.amplitudes[rows]) - level_db(predicted[rows])
    if len(rows) < 4 * _LEAST_SIDE:
        return None
    tamed = np.clip(misses, *np.percentile(misses, [10, 90]))
    before = np.arange(_LEAST_SIDE, len(rows) - _LEAST_SIDE)
    sums = np.cumsum(tamed - tamed.mean())[before - 1]
    clarity = np.abs(sums) * np.sqrt(len(rows) / (before * (len(rows) - before)))
    if clarity.max() <= 4 * tamed.std():
        return None
    at = before[clarity.argmax()]
    step_db = float(np.median(misses[at:]) - np.median(misses[:at]))
    amplitudes = readings.amplitudes.copy()
    amplitudes[: rows[at]] *= 10 ** (step_db / 20)
    total_db = readings.step_db + step_db
    stepped = readings._replace(amplitudes=amplitudes, step_db=total_db)
    return stepped if abs(total_db) > _LEAST_STEP_DB and abs(step_db) > 0.05 else None


def _lateness(levels: Real, references: Indices) -> int:
    """The readings that repeat are the reference's, wherever they stand."""

    def spread(values: Real) -> float:
        misses = np.sort(np.abs(values - np.median(values)))
        return float(np.mean(misses[: len(misses) - len(misses) // 4] ** 2))

    # Those shown twice running, to wait for a late reading, would hide that it is late.
    references = references[np.diff(references, prepend=-MOST_LATE - 1) > MOST_LATE]
    heard, spreads = levels[~np.isnan(levels)], []
    for late in range(MOST_LATE + 1):
        values = levels[(references + late)[references + late < len(levels)]]
        values = values[~np.isnan(values)]
        if len(values) < _FEWEST_REFERENCES:
            return 0
        spreads.append(spread(values))
    late, rounding = int(np.argmin(spreads)), _resolution_db(levels) ** 2 / 24
    clearly = np.exp(9 / np.sqrt(len(references)))  # more than chance gives so few readings
    return late if clearly * (spreads[late] + rounding) < min(spreads[0], spread(heard)) else 0


def _resolution_db(levels: Real) -> float:
    gaps = np.diff(np.unique(levels[~np.isnan(levels)]))
    return min(float(gaps.min()), 2.0) if len(gaps) else 0.0


def _bounds(amplitudes: Real, kinds: Indices) -> NDArray[np.int8]:
    """A receiver's limit shows as one extreme value that many patterns share."""
    bound, values = np.zeros(len(kinds), np.int8), np.unique(amplitudes[~np.isnan(amplitudes)])
    for side, ordered in (-1, values), (1, values[::-1]):
        sharing = [len(np.unique(kinds[amplitudes == value])) for value in ordered[:3]]
        if len(sharing) == 3 and sharing[0] > max(sharing[1], 2):
            bound[amplitudes == ordered[0]] = side
    return bound


def _without_steps(readings: Readings, references: Indices) -> Readings:
    levels = level_db(readings.amplitudes[references])
    rough_db = float(np.median(np.abs(np.diff(levels))))
    least_db = max(_LEAST_STEP_DB, 5 * rough_db, 3 * _resolution_db(level_db(readings.amplitudes)))
    steady = np.flatnonzero(np.abs(levels - median_filter(levels, 5, mode="mirror")) <= least_db)
    runs: list[Indices] = []
    for run in np.split(steady, 1 + np.flatnonzero(np.abs(np.diff(levels[steady])) > least_db)):
        if runs and abs(np.median(levels[run]) - np.median(levels[runs[-1]])) <= least_db:
            runs[-1] = np.append(runs[-1], run)
        elif len(run) >= _LEAST_RUN:
            runs.append(run)
    if not runs:
        return readings
    gains_db = np.array([np.median(levels[run]) for run in runs])
    # Between two references that differ, it is not known which gain a reading had.
    factor = np.full(len(readings.kinds), np.nan)
    for run, gain_db in zip(runs, gains_db, strict=True):
        start = references[run[0]] if run[0] else 0
        end = None if run is runs[-1] else references[run[-1]] + 1
        factor[start:end] = 10 ** ((gains_db[-1] - gain_db) / 20)
    squares = sum(np.var(levels[run]) * len(run) for run in runs)
    return readings._replace(
        amplitudes=readings.amplitudes * factor,
        step_db=float(max(gains_db[-1] - gains_db, key=abs)),
        noise_db=float(np.sqrt(squares / sum(len(run) - 1 for run in runs))),
        unsettled=bool(runs[-1][-1] != len(levels) - 1),
    )
