"""Reading each entry of a codebook, checking what that gave, and confirming the best."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from irsctl.estimation.cleaning import Series
from irsctl.estimation.trust import LEAST_HEARD, assess, of_levels
from irsctl.model.channel import Patterns, Real
from irsctl.model.doubts import Doubt
from irsctl.model.readings import Mask, level_db
from irsctl.procedures.checks import Confirmation, Restarted, check_lag, confirm
from irsctl.procedures.probes import REFERENCE_EVERY, Probes, Procedure, differ
from irsctl.text import counted

_CONTENDERS, _MOST_PASSES = 3, 4
_REFERENCES, _CLOSEST_REFERENCES = 6, 5  # in a short sweep; readings apart
_SAME_GAIN_DB = 0.5
_PAIRS_IF_ALIKE = 10


class Swept(NamedTuple):
    """`amplitudes` are each entry's |e| as it was last read, shape (P, K); NaN for none."""

    amplitudes: Real
    best: int
    confirmation: Confirmation
    doubts: list[Doubt]
    notes: list[list[str]]  # for each user


def sweep(
    probes: Probes,
    codebook: Patterns,
    off: Patterns,
    best_of: Callable[[Real], int],
    known: dict[int, int],
) -> Procedure[Swept]:
    """Read a codebook, shape (P, N). An entry whose reading does not hold is read again.

    Args:
        best_of: as `Planner.best_of`.
        known: the row in `probes` of each entry that an earlier run has read.
    """
    spacing = max(len(codebook) // _REFERENCES, _CLOSEST_REFERENCES)
    probes.reference_every = min(spacing, REFERENCE_EVERY)
    with suppress(Restarted):
        return (yield from _sweep(_Entries(probes, codebook, best_of, known), off))
    return (yield from _sweep(_Entries(probes, codebook, best_of, {}), off))


def _sweep(entries: "_Entries", off: Patterns) -> Procedure[Swept]:
    probes, codebook = entries.probes, entries.codebook
    yield from entries.read(entries.unread)
    if entries.may_lag():
        yield from check_lag(probes)
    for _ in range(_MOST_PASSES):
        yield from entries.verify()
        best, worst = entries.ranked(1)[0], entries.weakest()
        confirmation = yield from confirm(probes, off, codebook[best])
        if not entries.unsound().any():
            break
    if not all(own.responds() for own in probes.series if own.varies):
        yield from confirm(probes, codebook[worst], codebook[best], _PAIRS_IF_ALIKE)
    doubts = [
        doubt._replace(receiver=user)
        for user, own in enumerate(probes.series)
        for doubt in assess(own, None, codebook[best], off)
        or of_levels(own, entries.offsets_db(own), _SAME_GAIN_DB)
        or confirmation.doubts(user)
    ]
    amplitudes = np.transpose([own.as_read[entries.rows] for own in probes.series])
    users = len(amplitudes.T)  # of several, one may well lose by the best for all
    notes = [entries.notes + confirmation.notes(user) * (users == 1) for user in range(users)]
    for own, lost in zip(notes, np.isnan(amplitudes).sum(axis=0), strict=True):
        own += [f"{lost} of the {len(codebook)} patterns gave no power"] * bool(lost)
    return Swept(amplitudes, best, confirmation, doubts, notes)


class _Entries:
    """`rows` are where in `probes` the readings are that stand for the entries, shape (P,)."""

    def __init__(
        self,
        probes: Probes,
        codebook: Patterns,
        best_of: Callable[[Real], int],
        known: dict[int, int],
    ) -> None:
        self.probes, self.codebook, self._best_of = probes, codebook, best_of
        self.rows, self._reads = np.zeros((2, len(codebook)), np.int64)
        self.unread = [entry for entry in range(len(codebook)) if entry not in known]
        self.notes: list[str] = []
        self.rows[list(known)] = list(known.values())

    def read(self, entries: Iterable[int]) -> Procedure[None]:
        """Read these, and then once more the entries that matter most or are most at risk."""
        probes, entries = self.probes, list(entries)
        for done, entry in enumerate(entries):
            probes.planned = len(entries) - done + 2 * _REFERENCES
            yield from probes.refer_if_due()
            self.rows[entry], self._reads[entry] = len(probes), self._reads[entry] + 1
            yield from probes.show(self.codebook[entry], entry=int(entry))
        yield from probes.refer()
        checked: set[int] = set()
        for _ in range(_MOST_PASSES):
            # Strong and weak ones in turn, so that a lag shows.
            first, *others = self.ranked(_CONTENDERS)
            kinds = probes.series[0].kinds
            for entry in dict.fromkeys([first, self.weakest(), *others, 0]):
                if entry not in checked and np.sum(kinds == kinds[self.rows[entry]]) == 1:
                    checked.add(entry)
                    yield from probes.read(self.codebook[entry], purpose="check")
        yield from probes.check_gain()

    def verify(self) -> Procedure[None]:
        """Read again the entries that do not hold."""
        while (unsound := self.unsound()).any():
            count, cause = int(unsound.sum()), "they had no sound reading"
            cause = "some readings did not repeat" if self.show_outliers() else cause
            self.notes.append(f"read {counted(count, 'entry', 'entries')} again, as {cause}")
            yield from self.read(np.flatnonzero(unsound))

    def show_outliers(self) -> bool:
        return any(differ(own, own.amplitudes, own.means()).any() for own in self._hearing())

    def ranked(self, count: int) -> list[int]:
        """Return the best entries, by all the readings of each."""
        gains = []
        for own in self.probes.series:
            shapes = (
                np.abs(own.values[self.rows]) / np.maximum(own.amplitudes, 1e-300)[self.rows, None]
            )
            gains.append((np.nan_to_num(shapes, nan=1) * own.means()[self.rows, None]) ** 2)
        table, left = np.nan_to_num(np.stack(gains, axis=1)), list(range(len(self.rows)))
        return [left.pop(self._best_of(table[left])) for _ in range(min(count, len(left)))]

    def weakest(self) -> int:
        levels = [level_db(own.means()[self.rows] / (own.typical or 1)) for own in self._hearing()]
        return int(np.nan_to_num(levels).min(axis=0, initial=0).argmin())

    def may_lag(self) -> bool:
        is_noisy = any(own.noise_db and not own.is_prompt for own in self._hearing())
        return bool(self.probes.late or self.show_outliers() or is_noisy)

    def offsets_db(self, series: Series) -> Real:
        """Return how far the latest gain is above that of each entry's reading, shape (P,)."""
        return level_db(series.amplitudes[self.rows]) - level_db(series.as_read[self.rows])

    def unsound(self) -> Mask:
        """Return which entries have no reading, one at another gain, or one that may be wrong."""
        unsound, wary = np.zeros(len(self.rows), bool), self.show_outliers()
        for own in self._hearing():
            amplitudes, means = own.amplitudes, own.means()
            agrees = own.heard & ~differ(own, amplitudes, means)
            # Where one outlier shows, others may hide.
            is_alone = np.bincount(own.kinds, agrees)[own.kinds] < 2
            unsound |= (~agrees | (wary & is_alone))[self.rows]
            if abs(own.drift_db) < _SAME_GAIN_DB:  # or no reading would stay fresh
                unsound |= np.abs(self.offsets_db(own)) > _SAME_GAIN_DB
        return np.asarray(unsound & (self._reads < _MOST_PASSES))

    def _hearing(self) -> list[Series]:
        return [own for own in self.probes.series if own.heard.mean() >= LEAST_HEARD]
