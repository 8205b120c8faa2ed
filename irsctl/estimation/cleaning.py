"""What a receiver's readings show by themselves, put right before any model is fitted.

All of it rests on patterns that were read more than once. Their readings tell whether each belongs
to an earlier probe, and a reference that recurs throughout gives the noise and the receiver's gain.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import median_filter
from scipy.special import fdtrc, stdtr

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.layout import Indices
from irsctl.model.readings import Mask, Readings, level_db

MOST_LATE = 3
FALSE_ALARM = 1e-4  # the chance that one test finds a fault in sound readings
LEAST_STEP_DB = 1.5
AGREEMENT_DB = 1.0  # between readings of one pattern, beyond their noise
_FEWEST_REPEATS = 4  # to tell lateness by, or to make a log's pattern its reference
_LEAST_RUN = 3  # references that must agree on a new gain
_STRETCH = 10  # readings; a reference is the pattern that comes in most stretches
_REMOTE_DB, _GAP_DB, _LONE_DB = 20.0, 10.0, 30.0  # from the median; from any other; above all
_PROMPT = 0.2  # of the readings' spread
_LEAST_SHARE = 0.01  # of the reading before, in a running mean that matters
_MANY_LEVELS = 10
_SHORTEST_STUCK = 5  # changes of pattern


class Series(NamedTuple):
    """One receiver's P readings, each beside the pattern that it belongs to.

    Attributes:
        patterns: shape (P, G).
        kinds: a number that is the same for the same pattern, shape (P,).
        values: e, or |e|, at the receiver's latest gain, shape (P, F); NaN where none is of use.
        amplitudes: their RMS over the band, shape (P,).
        as_read: likewise, at the gain that each was read with.
        censored: 1 where the receiver clips, -1 where it is at its floor, else 0; shape (P,).
        placeholders: which readings were the receiver's word for "no signal", shape (P,).
        spoilt: the subcarriers that hold a constant, and were set to zero.
        stuck: how many readings in a row repeated one answer, whatever the pattern.
        late: by how many probes the readings came late.
        settling: how many readings were let pass after each change of pattern.
        smoothed: whether those that were let pass approached the new level gradually.
        step_db, drift_db: how far the latest gain is above an earlier one, by a step or a drift.
        noise_db: the spread of the reference's readings; 0 if there are too few.
        unsettled: whether the last reference is off, so that the gain may just have stepped.
    """

    patterns: Patterns
    kinds: Indices
    coherent: bool
    hertz: Real | None
    values: Complex
    amplitudes: Real
    as_read: Real
    censored: NDArray[np.int8]
    placeholders: Mask
    spoilt: Indices
    stuck: int = 0
    late: int = 0
    settling: int = 0
    smoothed: bool = False
    step_db: float = 0.0
    drift_db: float = 0.0
    noise_db: float = 0.0
    unsettled: bool = False

    @property
    def heard(self) -> Mask:
        return ~np.isnan(self.amplitudes)

    @property
    def varies(self) -> bool:
        heard = self.values[self.heard] if self.coherent else self.amplitudes[self.heard]
        return len(heard) > 2 and bool(np.abs(heard - heard[0]).max() > 1e-9 * np.abs(heard).max())

    @property
    def typical(self) -> float:
        """The median |e|; NaN if nothing was heard."""
        return float(np.median(self.amplitudes[self.heard])) if self.heard.any() else np.nan

    def covers(self, states: int) -> bool:
        """Return whether every pattern of so many phase states has been heard."""
        return bool(len(np.unique(self.kinds[self.heard])) >= states ** self.patterns.shape[1])

    @property
    def is_prompt(self) -> bool:
        """Whether the reference repeats too well for the patterns before it to have a part."""
        spread_db = np.std(level_db(self.amplitudes[self.heard])) if self.heard.any() else 0
        return bool(0 < self.noise_db < _PROMPT * spread_db)

    def rows_of(self, pattern: Patterns) -> Indices:
        """Return where a pattern, shape (G,), was heard."""
        return np.flatnonzero((self.patterns == pattern).all(axis=1) & self.heard)

    def agreeing(self, rows: Indices) -> Indices:
        """Return those of one pattern's rows near the middle one; of two, the lower counts."""
        levels = level_db(self.amplitudes[rows])
        middle = np.sort(levels)[(len(rows) - 1) // 2 :][:1]
        return rows[np.abs(levels - middle) < AGREEMENT_DB + 3 * self.noise_db]

    def under(self, pattern: Patterns) -> float:
        """Return a pattern's |e|, by the mean in dB of its readings that agree; NaN for none."""
        return self._mean(self.rows_of(pattern))

    def means(self) -> Real:
        """Return `under` for each row's pattern, shape (P,)."""
        means = np.full(len(self.kinds), np.nan)
        means[self.kinds[self.heard]] = self.amplitudes[self.heard]
        for rows in self._repeats(2):
            means[self.kinds[rows[0]]] = self._mean(rows)
        return means[self.kinds]

    def beside(self, predicted: Real) -> tuple[Real, Real]:
        """Return predictions of |e|, from shape (P,), and the readings, where there are both.

        A prediction beyond a censored reading agrees with it.
        """
        rows = self.heard & ~np.isnan(predicted)
        predicted, measured = predicted[rows], self.amplitudes[rows]
        beyond = (predicted - measured) * self.censored[rows] > 0
        return np.where(beyond, measured, predicted), measured

    def confirmed(self) -> Mask:
        """Return which readings agree with most others of their pattern, and with at least two."""
        agree = np.zeros(len(self.kinds), bool)
        for rows in self._repeats():
            levels = level_db(self.amplitudes[rows])
            near = np.abs(levels - np.median(levels)) < AGREEMENT_DB + self.noise_db
            agree[rows] = near & (near.sum() > 2)
        return np.asarray(agree & (self.censored == 0))

    def ordinary(self) -> Mask:
        """Return which readings are confirmed, or lie where those of random patterns do."""
        levels = level_db(self.amplitudes)
        low, high = np.percentile(levels[self.heard], [25, 75])
        width = max(high - low, 1.0)
        within: Mask = (levels >= low - 4 * width) & (levels <= high + 1.5 * width)
        return within | self.confirmed()

    def responds(self) -> bool:
        """Return whether the patterns that were read thrice differ by more than their noise."""
        levels = [level_db(self.amplitudes[rows]) for rows in self._repeats()]
        if len(levels) < 2:
            return False
        middles, counts = np.array([*map(np.median, levels)]), np.array([*map(len, levels)])
        misses = np.abs(np.concatenate(levels) - middles.repeat(counts))
        rounding = resolution_db(level_db(self.as_read)) ** 2 / 12
        tamed = np.minimum(misses, 6 * np.median(misses[misses > 0]) if misses.any() else 0)
        among, within = len(levels) - 1, counts.sum() - len(levels)
        between = counts @ (middles - np.average(middles, weights=counts)) ** 2 / among
        noise = max(tamed @ tamed / within, rounding, 1e-18) * np.pi / 2  # of a median
        return bool(fdtrc(among, within, between / noise) < 10 * FALSE_ALARM)

    def remembers(self, false_alarm: float) -> bool:
        """Return whether a pattern's readings rise and fall with the readings before them."""
        levels, parts = level_db(self.amplitudes), []
        for rows in self._repeats(2):
            rows = rows[(rows > 0) & self.heard[rows - 1]]
            both = levels[np.transpose([rows - 1, rows])]
            parts += [both - both.mean(axis=0)] if len(rows) > 1 else []
        if (spare := sum(len(both) - 1 for both in parts) - 1) < 2:
            return False
        before, own = np.vstack(parts).T
        share = before @ own / (before @ before + 1e-12)
        error = np.linalg.norm(own - share * before) / np.sqrt(spare * (before @ before) + 1e-12)
        return bool(share > _LEAST_SHARE and stdtr(spare, -share / (error + 1e-12)) < false_alarm)

    def scaled(self, factor: Real) -> "Series":
        """Return it with each reading times a factor, shape (P,); NaN leaves one out."""
        values, amplitudes = self.values * factor[:, None], self.amplitudes * factor
        return self._replace(values=values, amplitudes=amplitudes)

    def without(self, rows: Mask) -> "Series":
        return self.scaled(np.where(rows, np.nan, 1.0))

    def _repeats(self, times: int = 3) -> list[Indices]:
        """Return the rows of each pattern that was heard at least so many times."""
        rows = np.flatnonzero(self.heard)
        rows = rows[np.bincount(self.kinds[rows])[self.kinds[rows]] >= times]
        rows = rows[np.argsort(self.kinds[rows], kind="stable")]
        return np.split(rows, np.flatnonzero(np.diff(self.kinds[rows], prepend=-1)))[1:]

    def _mean(self, rows: Indices) -> float:
        amplitudes = self.amplitudes[self.agreeing(rows)]
        if not len(amplitudes):
            return np.nan
        above_db = level_db(amplitudes) - level_db(amplitudes[0])
        return float(amplitudes[0] * 10 ** (above_db.mean() / 20))


def clean(
    readings: Readings,
    receiver: int,
    reference: Patterns | None = None,
    late: int | None = None,
    *,
    moves: bool = False,
) -> Series:
    """Put one receiver's readings right. A reference or lateness not given is found from them.

    Args:
        moves: whether the channel does, so that the reference's drift is not that of the others.
    """
    values, spoilt = _without_spoilt_subcarriers(readings.values[:, receiver])
    kinds, amplitudes = kinds_of(readings.patterns), _band_amplitudes(values)
    late = _lateness(level_db(amplitudes), kinds) if late is None else late
    values = np.vstack((values[late:], np.full(values[:late].shape, np.nan)))
    amplitudes = np.append(amplitudes[late:], np.full(len(values[:late]), np.nan))
    levels = level_db(amplitudes).round(6)
    placeholders, stuck = _placeholders(levels, kinds), _stuck(levels, kinds)
    usable = np.where(placeholders | stuck | np.isnan(levels), np.nan, 1.0)
    series = Series(
        patterns=readings.patterns,
        kinds=kinds,
        coherent=readings.coherent,
        hertz=readings.hertz,
        values=values,
        amplitudes=amplitudes,
        as_read=amplitudes * usable,
        censored=_censored(levels * usable, kinds),
        placeholders=placeholders,
        spoilt=spoilt,
        stuck=int(stuck.sum()),
        late=late,
    ).scaled(usable)
    reference = _reference_of(readings.patterns) if reference is None else reference
    rows = kinds[:0] if reference is None else series.rows_of(reference)
    return _at_latest_gain(series, rows, moves) if len(rows) >= _LEAST_RUN else series


def kinds_of(patterns: Patterns) -> Indices:
    numbers: dict[bytes, int] = {}
    return np.array([numbers.setdefault(row.tobytes(), len(numbers)) for row in patterns], np.int64)


def _reference_of(patterns: Patterns) -> Patterns | None:
    """Return the pattern that recurs most widely, if it does so often enough."""
    kinds, stretches = kinds_of(patterns), np.arange(len(patterns)) // _STRETCH
    visits = np.bincount(np.unique(kinds + stretches * len(kinds)) % max(len(kinds), 1))
    return (
        patterns[np.argmax(kinds == visits.argmax())]
        if visits.max(initial=0) > _FEWEST_REPEATS
        else None
    )


def resolution_db(levels: Real) -> float:
    """Return the step to which levels in dB were rounded, or less."""
    gaps = np.diff(np.unique(levels[~np.isnan(levels)].round(6)))
    if len(gaps) >= _MANY_LEVELS:
        return min(float(gaps.min()), 2.0)
    # A few levels lie far apart anyway, so only a usual step counts.
    steps = [
        step for step in (1.0, 0.5) if np.allclose(gaps, (gaps / step).round() * step, atol=0.01)
    ]
    return min(float(gaps.min()), max(steps, default=0.1)) if len(gaps) else 0.0


def _without_spoilt_subcarriers(values: Complex) -> tuple[Complex, Indices]:
    """Some receivers put other data in their first bins. Those never heard are null ones."""
    values = np.where(np.isnan(values).all(axis=0) & ~np.isnan(values).all(), 0, values)
    whole = values[~np.isnan(values).any(axis=1) & values.any(axis=1)]
    constant = (whole == whole[:1]).all(axis=0)
    spoilt = constant & whole.any(axis=0) & (not constant.all()) & (len(whole) > _FEWEST_REPEATS)
    return np.where(spoilt, 0, values), np.flatnonzero(spoilt)


def _band_amplitudes(values: Complex) -> Real:
    sizes = np.abs(values)
    largest = sizes.max(axis=1)  # so that no square overflows
    shares = sizes / np.where(largest > 0, largest, 1)[:, None]
    amplitudes = largest * np.sqrt(np.mean(shares**2, axis=1))
    is_empty_packet = (largest == 0) & (values.shape[1] > 1)
    return np.where(is_empty_packet, np.nan, amplitudes)


def _lateness(levels: Real, kinds: Indices) -> int:
    """Return the shift under which each pattern's readings clearly agree best."""

    def spread(differences: Real) -> float:
        """Without the largest third, which outliers and steps may have made."""
        squares = np.sort(differences[~np.isnan(differences)] ** 2)
        enough = len(squares) >= _FEWEST_REPEATS
        return float(squares[: len(squares) - len(squares) // 3].mean()) if enough else np.nan

    # Amid a run of one pattern, a late reading looks like a prompt one.
    edges = np.flatnonzero(np.diff(kinds, prepend=-1) | np.diff(kinds, append=-1))
    edges = edges[np.argsort(kinds[edges], kind="stable")]
    apart = (np.diff(kinds[edges]) == 0) & (np.diff(edges) > MOST_LATE)
    earlier, later = edges[:-1][apart], edges[1:][apart]
    padded = np.append(levels, np.full(MOST_LATE, np.nan))
    spreads = [spread(padded[later + n] - padded[earlier + n]) for n in range(MOST_LATE + 1)]
    if np.isnan(spreads[0]):
        return 0
    late, rounding = int(np.nanargmin(spreads)), resolution_db(levels) ** 2 / 12
    clearly = np.exp(9 / np.sqrt(len(later) + 1))  # more than chance gives so few readings
    unrelated = spread(levels - np.roll(levels, MOST_LATE + 1))
    return late if clearly * (spreads[late] + rounding) < min(spreads[0], unrelated) else 0


def _placeholders(levels: Real, kinds: Indices) -> Mask:
    """A word for "no signal", such as -127 or 0 dBm, is one remote value under many patterns."""
    found, heard = np.zeros(len(levels), bool), levels[~np.isnan(levels)]
    values, counts = np.unique(heard, return_counts=True)
    if len(values) < 3:
        return found
    median, is_lone_peak = np.median(heard), values > values[-2] + _LONE_DB
    for value in values[((counts > 1) | is_lone_peak) & (np.abs(values - median) > _REMOTE_DB)]:
        rows = levels == value
        sharing, times = np.unique(kinds[rows], return_counts=True)
        nearer = np.abs(levels - median) < abs(value - median) - _GAP_DB
        contradicted = np.isin(sharing, kinds[nearer])
        upheld = (times > 1) & ~contradicted
        if contradicted.any() or upheld.any():
            found |= rows & (contradicted.sum() >= upheld.sum())
        else:
            isolated = np.sum(np.abs(values - value) < _GAP_DB) == 1
            crowded = rows.sum() > max(np.sum(np.abs(heard - value) < 3) / 2, _FEWEST_REPEATS)
            found |= rows & (isolated or crowded)
    return found


def _stuck(levels: Real, kinds: Indices) -> Mask:
    """Return a run of one answer through far more changes of pattern than any other."""
    runs = np.cumsum(np.diff(levels, prepend=np.nan) != 0)
    continues = np.diff(runs, prepend=0) == 0
    changes = np.bincount(runs, continues & (np.diff(kinds, prepend=-1) != 0), minlength=2)
    second, longest = np.sort(changes)[-2:]
    rows: Mask = (runs == changes.argmax()) & continues
    if longest < max(_SHORTEST_STUCK, 4 * (second + 1)) or runs[-1] == 1:
        return np.zeros(len(levels), bool)
    is_extreme = (value := levels[rows][0]) in (np.nanmin(levels), np.nanmax(levels))
    recurs = len(np.unique(kinds[(levels == value) & ~rows])) > 1
    return rows & (not is_extreme or (rows[-1] and not recurs))  # or else it may be a limit


def _censored(levels: Real, kinds: Indices) -> NDArray[np.int8]:
    """A receiver's limit shows as one extreme value that many patterns share."""
    censored, values = np.zeros(len(kinds), np.int8), np.unique(levels[~np.isnan(levels)])
    for side, ordered in (-1, values), (1, values[::-1]):
        sharing = [len(np.unique(kinds[levels == value])) for value in ordered[:3]]
        if len(sharing) < 3:
            continue
        # In whole dB, a few patterns tie by chance.
        if sharing[0] > (
            sum(sharing[1:]) + 2 if resolution_db(levels) >= 0.5 else max(sharing[1], 2)
        ):
            censored[levels == ordered[0]] = side
    return censored


def _at_latest_gain(series: Series, references: Indices, moves: bool) -> Series:
    """Undo the steps and the drift that the reference's readings show."""
    levels = level_db(series.amplitudes[references])
    runs = _steady_runs(levels, resolution_db(level_db(series.amplitudes)))
    if not runs:
        return series
    slope = (
        0.0
        if moves
        else _clear_slope([references[run] for run in runs], [levels[run] for run in runs])
    )
    drift_db = slope * (np.arange(len(series.kinds)) - references[-1])
    levels = levels - drift_db[references]
    gains_db = np.array([levels[run].mean() for run in runs])
    # Between two references that differ, it is not known which gain a reading had.
    below_db = np.full(len(series.kinds), np.nan)
    for run, gain_db in zip(runs, gains_db, strict=True):
        start = references[run[0]] if run[0] else 0
        end = None if run is runs[-1] else references[run[-1]] + 1
        below_db[start:end] = gains_db[-1] - gain_db
    squares = sum(np.var(levels[run]) * len(run) for run in runs)
    return series.scaled(10 ** ((below_db - drift_db) / 20))._replace(
        step_db=float(max(gains_db[-1] - gains_db, key=abs)),
        drift_db=float(-drift_db[0]),
        noise_db=float(np.sqrt(squares / sum(len(run) - 1 for run in runs))),
        unsettled=bool(runs[-1][-1] != len(levels) - 1),
    )


def _steady_runs(levels: Real, rounding_db: float) -> list[Indices]:
    """Return the places of the levels that share each gain, without outliers."""
    rough_db = float(np.median(np.abs(np.diff(levels))))
    least_db = max(LEAST_STEP_DB, 5 * rough_db, 3 * rounding_db)
    steady = np.flatnonzero(np.abs(levels - median_filter(levels, 5, mode="mirror")) <= least_db)
    runs: list[Indices] = []
    for run in np.split(steady, 1 + np.flatnonzero(np.abs(np.diff(levels[steady])) > least_db)):
        if runs and abs(np.median(levels[run[:3]]) - np.median(levels[runs[-1][-3:]])) <= least_db:
            runs[-1] = np.append(runs[-1], run)
        elif len(run) >= _LEAST_RUN:
            runs.append(run)
    return runs


def _clear_slope(rows: list[Indices], levels: list[Real]) -> float:
    """Return the dB per reading by which runs of levels clearly rise, or else 0."""
    times, rises = (np.concatenate([own - own.mean() for own in runs]) for runs in (rows, levels))
    slope, spare = float(times @ rises / (times @ times)), len(times) - len(rows) - 1
    error = np.linalg.norm(rises - slope * times) / np.sqrt(max(spare, 1) * (times @ times))
    chance = 2 * stdtr(spare, -abs(slope) / (error + 1e-12))
    return slope if spare > 1 and chance < 10 * FALSE_ALARM else 0.0
