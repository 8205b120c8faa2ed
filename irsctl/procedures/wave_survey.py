"""Probing for a few waves, which takes far fewer readings than a path for each group.

Each batch is first held out, to judge the fit before it. Most of its probes are aimed by competing
fits, as a beam that is right reads far higher than one that is wrong.
"""

import math

import numpy as np

from irsctl.estimation.fit import Fit
from irsctl.estimation.search import aligned_patterns
from irsctl.estimation.trust import miss_db
from irsctl.estimation.waves import FAILS_DB, HOLDS_DB, fit_waves, unmodelled_loss_db
from irsctl.model.channel import Patterns
from irsctl.procedures.probes import Procedure
from irsctl.procedures.survey import ENOUGH_DB, Survey, with_tests_of

FIRST_BATCH, _BATCH, _AIMED = 52, 20, 12
_FEWEST_BATCHES, _MOST_BATCHES = 3, 6
_LEAST_LEEWAY, _MOST_LEEWAY = 0.7, 2.5  # times the noise
_REPEAT_DB = 2.8
_LEAST_HEARD = 0.4

# A fit, and how many readings it had seen.
_Forecast = tuple[int, Fit]


def by_waves(survey: Survey) -> Procedure[bool]:
    """Return whether a few waves describe every user's channel."""
    probes, everyone = survey.probes, list(range(survey.setting.users))
    probes.planned = FIRST_BATCH + _FEWEST_BATCHES * _BATCH
    yield from probes.explore(survey.random(FIRST_BATCH))
    users, forecasts = everyone, [list[_Forecast]() for _ in everyone]
    for batch in range(1, _MOST_BATCHES + 1):
        if not all(own.varies and own.heard.mean() > _LEAST_HEARD for own in probes.series):
            return False
        for user in users:
            _search(survey, user)
            forecasts[user].append((len(probes), survey.fits[user]))
        yield from survey.read_outliers_again(users, 2 if batch > 2 else 0)
        yield from probes.explore(_aimed(survey, users, last=batch == _MOST_BATCHES))
        if batch >= _FEWEST_BATCHES:
            # The noise is known only roughly, so it gets the benefit of no doubt either way.
            users = [
                user
                for user in users
                if _hold_out(survey, user, forecasts[user][-1:], _LEAST_LEEWAY) > HOLDS_DB
                or survey.fits[user].loss_db > ENOUGH_DB
            ]
        if not users or len(probes) >= survey.setting.usual_probes:
            break
    for user in users:
        recent = forecasts[user][-2:]
        loss_db = _hold_out(survey, user, recent, _LEAST_LEEWAY)
        if _hold_out(survey, user, recent, _MOST_LEEWAY) > FAILS_DB or (
            loss_db > FAILS_DB and (yield from _misses_repeat(survey, user))
        ):
            survey.fits[user] = survey.fits[user]._replace(unmodelled_db=loss_db)
            return False
    yield from probes.check_gain()
    for user in everyone:
        _search(survey, user) if user in users else survey.refit(user)
    return True


def _search(survey: Survey, user: int) -> None:
    setting, earlier = survey.setting, survey.fits.get(user)
    assert setting.aperture is not None
    fit = fit_waves(setting.aperture, survey.probes.series[user], setting.reflection, earlier)
    survey.fits[user] = with_tests_of(earlier, fit) if earlier else fit


def _aimed(survey: Survey, users: list[int], *, last: bool) -> Patterns:
    each, reflection = max(_AIMED // len(users), 3), survey.setting.reflection
    aimed = [
        aligned_patterns(found.channel, reflection)[survey.rng.integers(8)]
        for user in users
        for found in [found for found in survey.fits[user].detail if found.waves][:each]
    ]
    # The last batch is shorter, to leave room for the checks after it within `FEW_PROBES`.
    return survey.near(aimed, max(0 if last else _BATCH, len(aimed) + 4))


def _hold_out(survey: Survey, user: int, forecasts: list[_Forecast], leeway: float) -> float:
    """Judge fits by the batch that followed each; return the loss that their misses imply."""
    series = survey.probes.series[user]
    predicted = np.full(len(series.kinds), np.nan)
    for seen, fit in forecasts:
        predicted[seen:] = fit.predict(series.patterns[seen:])
    predicted[(series.patterns == survey.probes.reference).all(axis=1)] = np.nan
    if not (series.heard & ~np.isnan(predicted)).any():
        return math.inf
    survey.fits[user] = fit = survey.fits[user].tested(series, predicted)
    return unmodelled_loss_db(fit, series, leeway * series.noise_db)


def _misses_repeat(survey: Survey, user: int) -> Procedure[bool]:
    """Tell paths from noise: only paths add up under the states that read high, or low."""
    probes, fit = survey.probes, survey.fits[user]
    waves, series = fit._replace(gains=fit.detail[0].channel[None]), probes.series[user]
    misses = np.nan_to_num(series.amplitudes - waves.predict(series.patterns))
    misses = np.clip(misses, *np.percentile(misses, [5, 95]))
    shown = series.patterns[..., None] == np.arange(len(fit.reflection))
    sums, excess_db = np.tensordot(misses - misses.mean(), shown, 1), []
    for pattern in np.array([sums.argmax(axis=1), sums.argmin(axis=1)], np.uint8):
        yield from probes.read(pattern)
        measured = probes.series[user].under(pattern)
        excess_db.append(miss_db(series, float(waves.predict(pattern)), measured))
    return not abs(excess_db[0] - excess_db[1]) < _REPEAT_DB  # also if one is missing
