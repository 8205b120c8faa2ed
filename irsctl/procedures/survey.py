"""Probing a surface's groups until each user's channel is known, or more probes would not help."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from irsctl.estimation.aperture import Aperture
from irsctl.estimation.designs import orthogonal_probes, random_probes
from irsctl.estimation.fit import Fit
from irsctl.estimation.groups import can_show_floor, fit_floor, fit_groups, floor_in_disguise
from irsctl.estimation.responses import better_of, fit_responses, phases_hold
from irsctl.estimation.search import aligned_patterns
from irsctl.estimation.trust import LEAST_HEARD, chance_of_no_lag, miss_db
from irsctl.estimation.waves import fit_waves
from irsctl.model.channel import Complex, Patterns
from irsctl.model.layout import Grouping
from irsctl.procedures.checks import check_lag
from irsctl.procedures.probes import REFERENCE_EVERY, Probes, Procedure, differ

ENOUGH_DB, _USUAL_DB = 0.1, 0.2  # the expected loss that ends further probes, and the usual ones
_SPARE_PROBES = 6
_LITTLE = 0.25  # of the readings' variance
_MOST_COUNTS, _LONGEST = 6, 1200  # times the usual count; probes, unless that count is near it
_MOST_VALUES = 1 << 25  # in the readings of a band
_SUSPECT = 0.005  # the chance of checking a prompt meter for lag
_SCRAMBLED = 0.3  # the share of an aimed probe's groups that are random
_MISFIT, _MISFIT_DB = 3.5, 0.75  # an error beyond so many times the noise, and large enough to cost
_EARLY_REFERENCE, _HELD_OUT = 4, 3  # among orthogonal probes

_HIDDEN_FLOOR = 0.25  # of the strongest reading; one below that rules out a floor that matters
_CURVED_DB, _WORTH_A_LOOK, _BY_CHANCE = 0.1, 0.05, 0.002


class Setting(NamedTuple):
    """
    Attributes:
        reflection: u per phase state, shape (M,).
        grouping: None if each of the `groups` is one element.
        coherent: whether readings have a phase.
        aperture: if given, a fit of a few waves may save probes.
        brief: a rough channel will do, as tracking goes on to refine and judge it. A round that
            probed on against noise would take a moving channel for more of it, and never gain.
    """

    users: int
    subcarriers: int
    reflection: Complex
    groups: int
    grouping: Grouping | None
    pattern_per_user: bool
    coherent: bool
    probes_per_group: float
    aperture: Aperture | None = None
    brief: bool = False

    @property
    def off(self) -> Patterns:
        return np.zeros(self.groups, np.uint8)

    @property
    def usual_probes(self) -> int:
        """The random ones that a full fit to powers takes."""
        return round(self.probes_per_group * self.groups) + _SPARE_PROBES


class Survey:
    """The probes of one round, and the users' channels fitted to them.

    Attributes:
        fits: per user, the latest; empty before the first.
    """

    def __init__(self, setting: Setting, probes: Probes, rng: np.random.Generator) -> None:
        self.setting, self.probes, self.rng = setting, probes, rng
        self.fits: dict[int, Fit] = {}

    def check_lag_if_suspect(self) -> Procedure[None]:
        series = self.probes.series
        chances = (chance_of_no_lag(series[user], fit) for user, fit in self.fits.items())
        if not self.probes.late and min(chances, default=1) < _SUSPECT:
            yield from check_lag(self.probes)

    def random(self, count: int) -> Patterns:
        """Return random probes; a round's very first is all-off, which gains are stated over."""
        setting = self.setting
        patterns = random_probes(count, setting.groups, len(setting.reflection), self.rng)
        if not len(self.probes):
            patterns = (patterns - patterns[0].astype(int)) % len(setting.reflection)
        return patterns.astype(np.uint8)

    def near(self, aims: Iterable[Patterns], count: int) -> Patterns:
        """Return a variation of each aim, among as many random patterns as make up the count."""
        patterns = self.random(count)
        for pattern, aim in zip(patterns, aims, strict=False):
            kept = self.rng.random(len(aim)) > _SCRAMBLED
            pattern[kept] = aim[kept]
        return self.rng.permutation(patterns)

    def refit(self, user: int) -> None:
        """Bring one user's fit up to date. A fit of waves stays one."""
        setting, series, earlier = self.setting, self.probes.series[user], self.fits.get(user)
        if earlier and earlier.model == "waves" and setting.aperture:
            fit = fit_waves(setting.aperture, series, setting.reflection, earlier, anew=False)
            self.fits[user] = with_tests_of(earlier, fit)
        elif not series.coherent:
            self.fits[user] = fit_groups(series, setting.reflection, earlier)
        else:
            fit = fit_responses(series, setting.reflection)
            powers_may_do = setting.subcarriers == 1 and len(series.kinds) > 2 * setting.groups
            if powers_may_do and series.varies and not phases_hold(fit):
                fit = better_of(fit, fit_groups(series, setting.reflection, earlier), series)
            self.fits[user] = fit

    def by_phases(self) -> Procedure[None]:
        """Start with the fewest probes that a steady phase needs, and go on if those do not do."""
        setting, probes = self.setting, self.probes
        patterns = orthogonal_probes(setting.groups, setting.reflection)
        if patterns[0].any():
            patterns = np.vstack((setting.off, patterns))
        probes.planned = len(patterns) + _SPARE_PROBES
        for number, pattern in enumerate(patterns, 1):
            yield from probes.show(pattern)
            # Repeats after one probe, some and all of them show a drift of any size.
            if number == 1:
                yield from probes.show(pattern)
            if number in (min(_EARLY_REFERENCE, len(patterns) // 2), len(patterns)):
                yield from probes.refer()
        for pattern in self.random(_HELD_OUT):
            yield from probes.show(pattern)
        for user in range(setting.users):
            self.refit(user)
        unsure = []
        for user, series in enumerate(probes.series):
            references = series.amplitudes[series.rows_of(np.asarray(probes.reference))]
            has_stepped = differ(series, references, references[:1]).any()
            if has_stepped or not phases_hold(self.fits[user]) or self._needs_more(user, _USUAL_DB):
                unsure.append(user)
        if unsure:
            yield from self.by_groups(unsure)

    def by_groups(self, users: Sequence[int]) -> Procedure[None]:
        """Probe for each group's own path: the usual count, and more while that may help."""
        setting, probes, usual = self.setting, self.probes, self.setting.usual_probes
        most = max(min(_MOST_COUNTS * usual, _LONGEST), usual + usual // 5)
        wanted = max(usual - len(probes), _SPARE_PROBES)
        if setting.subcarriers > 1:  # which take long to fit, and may well need fewer
            values = setting.users * setting.subcarriers
            most = min(2 * usual + 10 * _SPARE_PROBES, _MOST_VALUES // values)
            wanted = max(len(probes) // 2, 3 * _SPARE_PROBES)
        self.fits = {user: fit for user, fit in self.fits.items() if user not in users}
        patterns, first = self.random(wanted), True
        while True:
            yield from probes.explore(patterns)
            yield from probes.check_gain()
            for user in users:
                self.refit(user)
            yield from self.check_lag_if_suspect()
            # Where some outliers show, others may hide in a fit that has few readings to spare.
            hiding = first and any(self.fits[user].outliers.sum() > 1 for user in users)
            if (yield from self.read_outliers_again(users, usual // 8)) and not hiding:
                for user in users:
                    self.refit(user)
            room = most - len(probes)
            wanted = min(len(probes) // 2, room - math.ceil(room / REFERENCE_EVERY))
            enough_db = _USUAL_DB if first else ENOUGH_DB
            unsure = [self.fits[user] for user in users if self._needs_more(user, enough_db)]
            if wanted < _SPARE_PROBES or not (hiding or unsure):
                for user in () if setting.brief else users:
                    self._check_misfit(user)
                return
            # Patterns that add up along one phase show what random ones leave under the noise.
            beams = [aligned_patterns(fit.gains, fit.reflection) for fit in unsure]
            aims = self.rng.choice(np.vstack(beams), wanted // 3) if beams else patterns[:0]
            patterns, first = self.near(aims, wanted), False

    def read_outliers_again(self, users: Iterable[int], most: int) -> Procedure[bool]:
        """Probe the patterns of which a user has only outlying readings, up to three times each."""
        series, rows = self.probes.series[0], dict[int, int]()
        kinds, shown = series.kinds, np.bincount(series.kinds)
        for user in users:
            outliers = np.flatnonzero(self.fits[user].outliers)
            doubted = (np.bincount(kinds[outliers], minlength=len(shown)) == shown) & (shown < 3)
            rows |= {kinds[row]: row for row in outliers if doubted[kinds[row]]}
        again = sorted(rows.values())[:most]
        yield from self.probes.explore(series.patterns[again])
        return bool(again)

    def check_floor(self, user: int) -> Procedure[None]:
        """Look for a receiver's noise beside a strong direct path, under the weakest pattern."""
        probes, fit = self.probes, self.fits[user]
        if fit.model != "groups" or fit.explained < _LITTLE or len(fit.gains) > 1:
            return
        if not can_show_floor(fit.reflection, self.setting.groups):
            return
        strongest, *_, weakest = aligned_patterns(fit.gains, fit.reflection)
        if fit.predict(probes.series[user].patterns).min() < _HIDDEN_FLOOR * fit.predict(strongest):
            return
        binary = len(fit.reflection) == 2
        strongest = 1 - weakest if binary else strongest
        yield from probes.read(weakest)
        series = probes.series[user]
        low = series.under(weakest)
        if binary:
            suspect = floor_in_disguise(fit, low, float(fit.predict(strongest)), _WORTH_A_LOOK) > 0
        else:
            above_db = miss_db(series, float(fit.predict(weakest)), low)
            suspect = above_db > _CURVED_DB + 2 * series.noise_db
        if not suspect or series.censored[series.rows_of(weakest)].any():
            return
        yield from probes.read(weakest, 2)
        yield from probes.read(strongest, 5)
        series = probes.series[user]
        low, high = series.under(weakest), series.under(strongest)
        if binary:
            margin = 10 ** (-series.noise_db / 80)  # so that noise alone raises no doubt
            hidden = floor_in_disguise(fit, margin * low, margin * high, _BY_CHANCE)
            self.fits[user] = fit._replace(hidden_floor=hidden)
        elif low > 0:
            self.fits[user] = fit_floor(series, fit, 0.9 * low)

    def _check_misfit(self, user: int) -> None:
        """The expected loss takes all misses for noise, which those of a second delay are not."""
        fit, noise_db = self.fits[user], self.probes.series[user].noise_db
        if (
            fit.model == "groups"
            and noise_db
            and fit.error_db > max(_MISFIT * noise_db, _MISFIT_DB)
        ):
            self.fits[user] = fit._replace(misfit=True)

    def _needs_more(self, user: int, enough_db: float) -> bool:
        setting, fit, series = self.setting, self.fits[user], self.probes.series[user]
        if not series.varies or series.heard.mean() < LEAST_HEARD or series.stuck:
            return False
        if series.covers(len(fit.reflection)) and series.responds():
            return False
        if fit.explained < _LITTLE:
            return len(self.probes) < _MOST_COUNTS * setting.usual_probes // 2
        if fit.uses_phase and not phases_hold(fit):
            # Few probes cannot tell noise from a phase that is not steady.
            is_early = len(self.probes) < 2 * (setting.groups + _SPARE_PROBES)
            if is_early or fit.misfit or math.isnan(fit.error_db) or math.isinf(fit.reach):
                return True
        return not setting.brief and fit.loss_db > enough_db


def with_tests_of(earlier: Fit, fit: Fit) -> Fit:
    """Return a fit with the figures of an earlier one, which was tested on later readings."""
    return fit._replace(error_db=earlier.error_db, explained=earlier.explained)
