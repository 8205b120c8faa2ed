"""Reading each entry of a codebook, checking what that gave, and confirming the best."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from irsctl.estimation.cleaning import Series
from irsctl.estimation.trust import LEAST_HEARD, assess, of_levels
from irsctl.model.channel import Patterns, Real
from irsctl.model.doubts import Doubt
from irsctl.model.readings import Mask, level_db
from irsctl.procedures.checks import Confirmation, check_lag, confirm, of_the_gain
from irsctl.procedures.probes import REFERENCE_EVERY, Probes, Procedure, differ
from irsctl.text import counted

_CONTENDERS, _MOST_PASSES = 3, 4
_REFERENCES, _CLOSEST_REFERENCES = 6, 5  # in a short sweep; readings apart
_SAME_GAIN_DB = 0.5
_NOISY = 0.2  # of the entries' spread; a lag would make the reference look so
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
    entries = _Entries(probes, codebook, best_of, known)
    probes.reference_every = min(
        max(len(codebook) // _REFERENCES, _CLOSEST_REFERENCES), REFERENCE_EVERY
    )
    yield from entries.read(entry for entry in range(len(codebook)) if entry not in known)
    if entries.may_lag() and (yield from check_lag(probes)):
        yield from entries.read(range(len(codebook)))
    wary = False
    for _ in range(_MOST_PASSES - 1):
        wary |= bool(entries.contradicted().any())  # where one outlier shows, others may hide
        if not (unsound := entries.unsound(wary=wary)).any():
            break
        again = f"read {counted(int(unsound.sum()), 'entry', 'entries')} again"
        cause = "some readings did not repeat" if wary else "of a missing reading or a changed gain"
        entries.notes.append(f"{again}, {'as' if wary else 'because'} {cause}")
        yield from entries.read(np.flatnonzero(unsound))
    best, worst = entries.ranked(1)[0], entries.weakest()
    confirmation = yield from confirm(probes, off, codebook[best])
    if not all(own.responds() for own in probes.series if own.varies):
        yield from confirm(probes, codebook[worst], codebook[best], _PAIRS_IF_ALIKE)
    doubts = [
        doubt._replace(receiver=user)
        for user, own in enumerate(probes.series)
        for doubt in assess(own, None, codebook[best], off)
        or of_levels(own, entries.offsets_db(own), _SAME_GAIN_DB)
    ]
    amplitudes = np.transpose([own.as_read[entries.rows] for own in probes.series])
    notes = [entries.notes + of_the_gain(*each) for each in zip(*confirmation[1:], strict=True)]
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
        self._probes, self._codebook, self._best_of = probes, codebook, best_of
        self.rows = np.zeros(len(codebook), np.int64)
        self.notes: list[str] = []
        self.rows[list(known)] = list(known.values())

    def read(self, entries: Iterable[int]) -> Procedure[None]:
        """Read these, and then once more the entries that matter most or are most at risk."""
        probes, entries = self._probes, list(entries)
        for done, entry in enumerate(entries):
            probes.planned = len(entries) - done + 2 * _REFERENCES
            yield from probes.refer_if_due()
            self.rows[entry] = len(probes)
            yield from probes.show(self._codebook[entry], entry=int(entry))
        yield from probes.refer()
        checked: set[int] = set()
        for _ in range(_MOST_PASSES):
            # Strong and weak ones in turn, so that a lag shows.
            first, *others = self.ranked(_CONTENDERS)
            kinds = probes.series[0].kinds
            for entry in dict.fromkeys([first, self.weakest(), *others, 0]):
                if entry not in checked and np.sum(kinds == kinds[self.rows[entry]]) == 1:
                    checked.add(entry)
                    yield from probes.read(self._codebook[entry], purpose="check")
        yield from probes.check_gain()

    def ranked(self, count: int) -> list[int]:
        """Return the best entries, by all the readings of each."""
        gains = []
        for own in self._probes.series:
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
        return bool(self._probes.late or self.contradicted().any()) or any(
            own.noise_db > _NOISY * np.nanstd(level_db(own.amplitudes)) for own in self._hearing()
        )

    def offsets_db(self, series: Series) -> Real:
        """Return how far the latest gain is above that of each entry's reading, shape (P,)."""
        return level_db(series.amplitudes[self.rows]) - level_db(series.as_read[self.rows])

    def contradicted(self) -> Mask:
        """Return which entries' patterns have other readings, of which none agrees."""
        found = np.zeros(len(self.rows), bool)
        for others, agreeing in map(self._votes, self._hearing()):
            found |= (others > 0) & (agreeing == 0)
        return found

    def unsound(self, *, wary: bool) -> Mask:
        """Return which entries have no reading, one at another gain, or one that may be wrong."""
        unsound = self.contradicted()
        for own in self._hearing():
            unsound |= ~own.heard[self.rows] | (wary & (self._votes(own)[1] == 0))
            if abs(own.drift_db) < _SAME_GAIN_DB:  # or no reading would stay fresh
                unsound |= np.abs(self.offsets_db(own)) > _SAME_GAIN_DB
        return unsound

    def _votes(self, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """Return how many other readings each entry's pattern has, and how many of them agree."""
        others, agreeing = np.zeros((2, len(self.rows)), int)
        heard, kinds, amplitudes = series.heard, series.kinds, series.amplitudes
        repeated = np.bincount(kinds, heard)[kinds[self.rows]] > 1
        for entry in np.flatnonzero(repeated & heard[self.rows]):
            same = amplitudes[(kinds == kinds[self.rows[entry]]) & heard]
            others[entry] = len(same) - 1
            agreeing[entry] = np.sum(~differ(series, same, amplitudes[self.rows[entry]])) - 1
        return others, agreeing

    def _hearing(self) -> list[Series]:
        return [own for own in self._probes.series if own.heard.mean() >= LEAST_HEARD]
