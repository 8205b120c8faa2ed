"""Probing a surface's groups until each user's channel is known, or more probes would not help."""

import math
from collections.abc import Generator, Iterable, Sequence
from typing import TypeVar

import numpy as np

from irsctl.estimation.groups import fit_floor, fit_groups, floor_in_disguise, with_phases_if_better
from irsctl.estimation.probes import orthogonal_probes, random_probes
from irsctl.estimation.readings import Readings, kinds_of, tidy
from irsctl.estimation.responses import fit_responses
from irsctl.estimation.robust import Estimate, aligned_patterns
from irsctl.estimation.trust import held_out, miss_db
from irsctl.estimation.waves import (
    FAILS_DB,
    FEW_PROBES,
    HOLDS_DB,
    Aperture,
    WaveFit,
    WaveSearch,
    unexplained_loss_db,
)
from irsctl.model.channel import Complex, Patterns

_Result = TypeVar("_Result")
# Yields a pattern per group, shape (G,), and is sent each user's e under it, (K,); or |e|; or NaN.
Probing = Generator[Patterns, Complex, _Result]

_SPARE_PROBES = 6
_FIRST_REFERENCE, _REFERENCE_EVERY = 7, 15
_USUAL_DB, _ENOUGH_DB = 0.2, 0.1  # the expected loss that ends the usual probes, and further ones
_LITTLE = 0.25  # of the readings' variance
_MOST_COUNTS, _LONGEST = 6, 1200  # times the usual count; probes, unless that count is near it

_HELD_OUT_CHANNELS = 3
_HIDDEN_FLOOR = 0.25  # of the strongest reading; one below that rules out a floor that matters
_CURVED_DB, _WORTH_A_LOOK, _BY_CHANCE = 0.1, 0.05, 0.002

_FIRST_BATCH, _BATCH, _AIMED = 52, 20, 12
_FEWEST_BATCHES, _MOST_BATCHES = 3, 6
_LEAST_LEEWAY, _MOST_LEEWAY, _REPEAT_DB = 0.7, 2.5, 2.8  # the first two are times the noise
_SCRAMBLED = 0.3  # the share of an aimed probe's groups that are random


class Survey:
    """The probes of one round, their readings, and the users' channels fitted to them.

    Run `by_power` or `by_channel` once, and `read` for further probes.

    Args:
        brief: take no further probes against noise.

    Attributes:
        count: the random probes that a full fit to powers usually takes.
        estimates: per user, the latest fit.
        planned: how many more probes are certain to come.
    """

    def __init__(
        self,
        users: int,
        reflection: Complex,
        groups: int,
        probes_per_group: float,
        rng: np.random.Generator,
        *,
        brief: bool = False,
    ) -> None:
        self._users, self.reflection, self._groups, self._rng = users, reflection, groups, rng
        self.count = round(probes_per_group * groups) + _SPARE_PROBES
        self._patterns: list[Patterns] = []
        self._values: list[Complex] = []
        self._references: list[int] = []
        self._reference: Patterns | None = None
        self._tidied: list[Readings] = []
        self._coherent, self._brief = False, brief
        self._waves: list[list[WaveFit]] = [[] for _ in range(users)]
        self._aperture: Aperture | None = None
        nothing = Estimate(np.zeros(1 + groups, np.complex128), "groups", np.zeros(0, bool))
        self.estimates = [nothing] * users
        self.planned = 0

    @property
    def patterns(self) -> Patterns:
        """Shape (P, G)."""
        return np.array(self._patterns)

    @property
    def values(self) -> Complex:
        """The readings as they came, shape (P, K)."""
        return np.array(self._values)

    @property
    def probes(self) -> int:
        return len(self._patterns)

    @property
    def channels(self) -> Complex:
        """Linear amplitude gains, shape (K, 1 + G)."""
        return np.array([estimate.channel for estimate in self.estimates])

    @property
    def readings(self) -> list[Readings]:
        """Each user's so far, tidied."""
        if not self._tidied or len(self._tidied[0].kinds) != self.probes:
            kinds, references = kinds_of(self.patterns), np.array(self._references, np.int64)
            self._tidied = [tidy(own, kinds, references) for own in np.abs(self._values).T]
        return self._tidied

    def read(self, pattern: Patterns, times: int = 1) -> Probing[list[int]]:
        """Probe a pattern, shape (G,), until that many readings are in; return their numbers."""
        first, late = self.probes, max(own.late for own in self.readings)
        for _ in range(times + late):
            yield from self._show(pattern)
        return list(range(first, first + times))

    def check_gain(self) -> Probing[None]:
        """Probe the reference, and again while it reads otherwise than before."""
        for _ in range(4 if self._reference is not None else 0):
            assert self._reference is not None
            self._references += yield from self.read(self._reference)
            if not any(own.unsettled for own in self.readings):
                break

    def check_floor(self, user: int) -> Probing[None]:
        """Look for a receiver's noise beside a strong direct path, under the weakest pattern."""
        estimate, readings = self.estimates[user], self.readings[user]
        if estimate.model != "groups" or estimate.explained < _LITTLE:
            return
        patterns = aligned_patterns(estimate.channel, self.reflection)
        expected = estimate.predict(self.reflection[patterns])
        if estimate.predict(self.reflection[self.patterns]).min() < _HIDDEN_FLOOR * expected[0]:
            return
        reflection, weakest, binary = self.reflection, patterns[-1], len(self.reflection) == 2
        strongest = 1 - weakest if binary else patterns[0]
        lows = yield from self.read(weakest)
        low, high = self.readings[user].under(lows), float(estimate.predict(reflection[strongest]))
        if self.readings[user].bound[lows].any() or not (
            floor_in_disguise(reflection, estimate, low, high, _WORTH_A_LOOK)
            if binary
            else miss_db(readings, expected[-1], low) > _CURVED_DB + 2 * readings.noise_db
        ):
            return
        lows += yield from self.read(weakest, 2)
        highs = yield from self.read(strongest, 5)
        readings = self.readings[user]
        low, high = readings.under(lows), readings.under(highs)
        if binary:
            margin = 10 ** (-readings.noise_db / 80)  # so that noise alone raises no doubt
            hidden = floor_in_disguise(
                reflection, estimate, margin * low, margin * high, _BY_CHANCE
            )
            self.estimates[user] = estimate._replace(hidden_floor=hidden)
        elif low > 0:
            self.estimates[user] = fit_floor(
                reflection, self.patterns, readings, estimate, 0.9 * low
            )

    def by_power(self, aperture: Aperture | None) -> Probing[None]:
        if (
            aperture is None
            or self.count <= FEW_PROBES
            or not (yield from self._by_waves(aperture))
        ):
            yield from self._by_groups(range(self._users))

    def by_channel(self) -> Probing[None]:
        """Use the readings' phases if they hold up; else go on probing, and use their powers."""
        self._coherent, probes = True, orthogonal_probes(self._groups, self.reflection)
        for number, pattern in enumerate(probes):
            yield from self._show(pattern)
            # Repeats after one probe, some and all of them show a drift of any size.
            if number in (0, len(probes) // 3, len(probes) - 1):
                strongest = np.nan_to_num(np.abs(self._values)).prod(axis=1).argmax()
                yield from self._show(self._patterns[strongest])
        for pattern in self._random(_HELD_OUT_CHANNELS):
            yield from self._show(pattern)
        if doubtful := [user for user in range(self._users) if not self._fit_phases(user)]:
            yield from self._by_groups(doubtful)

    def refit(self, user: int) -> None:
        """Bring one user's fit to powers up to date."""
        earlier, readings = self.estimates[user], self.readings[user]
        if earlier.model == "waves":
            self._fit_waves(user, anew=False)
        else:
            patterns = self.patterns
            found = fit_groups(self.reflection, patterns, readings, earlier)
            if self._coherent and readings.vary:
                values = self.values[:, user]
                found = with_phases_if_better(found, self.reflection[patterns], values, readings)
            self.estimates[user] = found

    def _show(self, pattern: Patterns) -> Probing[None]:
        self._values.append((yield pattern))
        self._patterns.append(pattern)
        self.planned = max(self.planned - 1, 0)

    def _random(self, count: int) -> Patterns:
        return random_probes(count, self._groups, len(self.reflection), self._rng)

    def _show_with_references(self, patterns: Patterns) -> Probing[None]:
        self.planned = max(self.planned, len(patterns) * _REFERENCE_EVERY // (_REFERENCE_EVERY - 1))
        for pattern in patterns:
            since = self.probes - (self._references or [_FIRST_REFERENCE - _REFERENCE_EVERY])[-1]
            if since >= _REFERENCE_EVERY:
                if self._reference is None:
                    # Fairly strong for all: in no fade, and neither clipped nor wild.
                    ranks = np.nan_to_num(np.abs(self._values)).argsort(axis=0).argsort(axis=0)
                    misses = np.abs(ranks - 0.7 * self.probes).max(axis=1)
                    self._references.append(int(misses.argmin()))
                    self._reference = self._patterns[self._references[0]]
                self._references.append(self.probes)
                yield from self._show(self._reference)
            yield from self._show(pattern)

    def _read_wild_again(self, users: Iterable[int], most: int) -> Probing[bool]:
        """Probe the patterns of which a user has only wild readings, up to three times each."""
        kinds, rows = self.readings[0].kinds, dict[int, int]()
        shown = np.bincount(kinds)
        for user in users:
            wild = np.flatnonzero(self.estimates[user].wild)
            doubted = (np.bincount(kinds[wild], minlength=len(shown)) == shown) & (shown < 3)
            rows |= {kinds[row]: row for row in wild if doubted[kinds[row]]}
        again = sorted(rows.values())[:most]
        yield from self._show_with_references(self.patterns[again])
        return bool(again)

    def _by_groups(self, users: Sequence[int]) -> Probing[None]:
        most = max(min(_MOST_COUNTS * self.count, _LONGEST), self.count * 6 // 5)
        wanted = max(self.count - self.probes, _SPARE_PROBES)
        for user in users:
            self.estimates[user] = self.estimates[user]._replace(model="groups")
        patterns, first = self._random(wanted), True
        while True:
            yield from self._show_with_references(patterns)
            yield from self.check_gain()
            for user in users:
                self.refit(user)
            # Where some wild readings show, others may hide in a fit that has few to spare.
            hiding = first and any(self.estimates[user].wild.sum() > 1 for user in users)
            if (yield from self._read_wild_again(users, self.count // 8)) and not hiding:
                for user in users:
                    self.refit(user)
            wanted = min(self.probes // 2, (most - self.probes) * 14 // 15)
            unsure = [user for user in users if self._needs_more(user, first=first)]
            if wanted < _SPARE_PROBES or not (hiding or unsure):
                return
            # Patterns that add up along one phase show what random ones leave under the noise.
            beams = [
                aligned_patterns(self.estimates[user].channel, self.reflection) for user in unsure
            ]
            aims = self._rng.choice(np.vstack(beams), wanted // 3) if beams else patterns[:0]
            patterns, first = self._near(aims, wanted), False

    def _needs_more(self, user: int, *, first: bool) -> bool:
        estimate, readings = self.estimates[user], self.readings[user]
        if not readings.vary or readings.heard.mean() < 0.2:
            return False
        if estimate.explained < _LITTLE:
            return self.probes < _MOST_COUNTS * self.count // 2
        return not self._brief and estimate.loss_db > (_USUAL_DB if first else _ENOUGH_DB)

    def _by_waves(self, aperture: Aperture) -> Probing[bool]:
        """Return whether a few waves describe every user's channel.

        Each batch is first held out, to judge the fit before it. Most of its probes are aimed by
        rival fits, as a beam that is right reads far higher than one that is wrong.
        """
        self._aperture, users = aperture, list(range(self._users))
        self.planned = _FIRST_BATCH + _FEWEST_BATCHES * _BATCH
        yield from self._show_with_references(self._random(_FIRST_BATCH))
        forecasts: list[list[tuple[int, Estimate]]] = [[] for _ in users]
        for batch in range(1, _MOST_BATCHES + 1):
            if not all(own.vary and own.heard.mean() > 0.4 for own in self.readings):
                return False
            for user in users:
                self._fit_waves(user, anew=True)
                forecasts[user].append((self.probes, self.estimates[user]))
            yield from self._read_wild_again(users, 2 if batch > 2 else 0)
            yield from self._show_with_references(self._aimed(users, last=batch == _MOST_BATCHES))
            if batch >= _FEWEST_BATCHES:
                # The noise is known only roughly, so it gets the benefit of no doubt either way.
                users = [
                    user
                    for user in users
                    if self._hold_out(user, forecasts[user][-1:], _LEAST_LEEWAY) > HOLDS_DB
                    or self.estimates[user].loss_db > _ENOUGH_DB
                ]
            if not users or self.probes >= self.count:
                break
        for user in users:
            fits = forecasts[user][-2:]
            if self._hold_out(user, fits, _MOST_LEEWAY) > FAILS_DB or (
                self._hold_out(user, fits, _LEAST_LEEWAY) > FAILS_DB
                and (yield from self._misses_repeat(user))
            ):
                return False
        yield from self.check_gain()
        for user in range(self._users):
            self._fit_waves(user, anew=user in users)
        return True

    def _misses_repeat(self, user: int) -> Probing[bool]:
        """Tell paths from noise: only paths add up under the states that read high, or low."""
        waves = self.estimates[user]._replace(channel=self._waves[user][0].channel)
        readings = self.readings[user]
        misses = np.nan_to_num(readings.amplitudes - waves.predict(self.reflection[self.patterns]))
        misses = np.clip(misses, *np.percentile(misses, [5, 95]))
        shown = self.patterns[..., None] == np.arange(len(self.reflection))
        sums, excess_db = np.tensordot(misses - misses.mean(), shown, 1), []
        for pattern in np.array([sums.argmax(axis=1), sums.argmin(axis=1)], np.uint8):
            rows = yield from self.read(pattern)
            expected = float(waves.predict(self.reflection[pattern]))
            excess_db.append(miss_db(readings, expected, self.readings[user].under(rows)))
        return not abs(excess_db[0] - excess_db[1]) < _REPEAT_DB  # also if one is missing

    def _fit_waves(self, user: int, *, anew: bool) -> None:
        assert self._aperture is not None
        search = WaveSearch(self._aperture, self.reflection, self.patterns, self.readings[user])
        earlier, judged = self._waves[user], self.estimates[user]
        self._waves[user] = search.search(earlier[:5]) if anew else search.refine(earlier[:3])
        found = search.estimate(self._waves[user][0])
        self.estimates[user] = found._replace(error_db=judged.error_db, explained=judged.explained)

    def _aimed(self, users: list[int], *, last: bool) -> Patterns:
        each, rng, aimed = max(_AIMED // len(users), 3), self._rng, []
        for user in users:
            for fit in [fit for fit in self._waves[user] if fit.waves][:each]:
                aimed.append(aligned_patterns(fit.channel, self.reflection)[rng.integers(8)])
        # The last batch is shorter, to leave room for the checks after it within `FEW_PROBES`.
        return self._near(aimed, max(0 if last else _BATCH, len(aimed) + 4))

    def _near(self, aims: Iterable[Patterns], count: int) -> Patterns:
        """Return a variation of each aim, among as many random patterns as make up the count."""
        patterns = self._random(count)
        for pattern, aim in zip(patterns, aims, strict=False):
            kept = self._rng.random(self._groups) > _SCRAMBLED
            pattern[kept] = aim[kept]
        return self._rng.permutation(patterns)

    def _hold_out(self, user: int, fits: list[tuple[int, Estimate]], leeway: float) -> float:
        """Judge fits by the batch that followed each; return the loss that their misses imply."""
        readings, reflections = self.readings[user], self.reflection[self.patterns]
        predicted = np.full(self.probes, np.nan)
        for first, estimate in fits:
            predicted[first:] = estimate.predict(reflections[first:])
        predicted[self._references] = np.nan
        if not (readings.heard & ~np.isnan(predicted)).any():
            return math.inf
        self.estimates[user] = estimate = held_out(self.estimates[user], readings, predicted)
        pairs, noise_db = readings.beside(predicted), leeway * readings.noise_db
        return unexplained_loss_db(estimate.channel, self.reflection, *pairs, noise_db)

    def _fit_phases(self, user: int) -> bool:
        """Fit one user's complex readings, and return whether the model predicts them."""
        fit = fit_responses(self.patterns, self.values[:, user, None], self.reflection)
        if fit.holds:
            found = Estimate(fit.channel[0], "phases", fit.wild, fit.error_db, explained=1.0)
            self.estimates[user] = found
        return fit.holds
