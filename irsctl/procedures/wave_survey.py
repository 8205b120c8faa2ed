"""Probing for a few waves, which takes far fewer readings than a path for each group.

Most probes of a batch are aimed, at fits that compete and at waves that may be there too, as a beam
that is right moves the reading far more than a random pattern does. Each batch is first held out,
to test the fit before it.
"""

import math

import numpy as np

from irsctl.estimation.fit import Fit
from irsctl.estimation.search import strongest_pattern
from irsctl.estimation.trust import may_fall_short
from irsctl.estimation.waves import fit_waves
from irsctl.model.channel import Patterns
from irsctl.model.readings import level_db
from irsctl.procedures.probes import Procedure
from irsctl.procedures.survey import Survey, with_tests_of

FIRST_BATCH, _BATCH = 52, 19
# The readings from which a survey may end, is content with less, and ends; and ends if the waves
# are too faint to be proven by then.
_FEWEST, _MANY, _MOST, _MOST_IF_FAINT = 110, 170, 250, 360
# What the fit's pattern may lose, at two standard deviations, before `_MANY` readings and after.
# More probes do little for a plain fit, whose loss is the scatter's.
_ENOUGH_DB, _ENOUGH_IF_PLAIN_DB = (0.3, 0.45), (0.35, 0.65)
_HOPELESS_DB = 10.0  # a loss that says no wave shows at all, though random patterns differ widely
_MOVED_DB = 0.3  # the gain from the last batch, beyond which the next may bring as much
_SLIGHT_DB = 0.8  # of faint readings, the full fit would lose nearly so much too
_FAINT, _CLEAR = 1.0, 4.0  # how far random patterns move the readings, against the noise
_LEAST_HEARD = 0.4


def by_waves(survey: Survey) -> Procedure[bool]:
    """Return whether waves describe every user's channel, as well as the full fit could."""
    probes, everyone = survey.probes, list(range(survey.setting.users))
    probes.planned = _FEWEST
    yield from probes.explore(survey.random(FIRST_BATCH))
    users = everyone
    while True:
        if not all(own.varies and own.heard.mean() > _LEAST_HEARD for own in probes.series):
            return False
        users = [user for user in users if _needs_more(survey, user, _search(survey, user))]
        yield from survey.check_lag_if_suspect()
        if not users:
            break
        if len(probes) > FIRST_BATCH + 2 * _BATCH:  # an early fit disowns sound readings
            yield from survey.read_outliers_again(users, 2)
        yield from probes.explore(_batch(survey, users))
    yield from probes.check_gain()
    for user in everyone:
        survey.refit(user)
    return all(_will_do(survey.fits[user]) for user in everyone)


def _search(survey: Survey, user: int) -> float:
    """Test a user's fit on the readings since, and fit anew. Return the gain in dB from that."""
    setting, series, earlier = survey.setting, survey.probes.series[user], survey.fits.get(user)
    assert setting.aperture is not None
    fit = survey.fits[user] = fit_waves(setting.aperture, series, setting.reflection, earlier)
    if earlier is None or survey.probes.reference is None:
        return math.inf
    predicted = earlier.predict(series.patterns)
    predicted[: len(earlier.outliers)] = np.nan
    predicted[series.rows_of(survey.probes.reference)] = np.nan
    survey.fits[user] = with_tests_of(earlier.tested(series, predicted), fit)
    now, before = level_db(fit.predict(np.array([fit.best_pattern(), earlier.best_pattern()])))
    return float(now - before)


def _needs_more(survey: Survey, user: int, moved_db: float) -> bool:
    setting, fit, count = survey.setting, survey.fits[user], len(survey.probes)
    found, most_db = fit.detail, fit.loss_db + 2 * fit.loss_spread_db
    if count >= setting.usual_probes or (count >= _MANY and (setting.brief or found.by_phases)):
        return False  # from here on, the full fit takes few readings more
    if count >= _MOST:
        return count < _MOST_IF_FAINT and found.swing < _FAINT and not found.proven
    early_db, late_db = _ENOUGH_IF_PLAIN_DB if _is_plain(fit) else _ENOUGH_DB
    if count >= _MANY and len(fit.gains) == 1:  # of several terms, another may yet prove stronger
        return fit.loss_db < _HOPELESS_DB and (not found.proven or most_db > late_db)
    return count < _FEWEST or not found.proven or moved_db > _MOVED_DB or most_db > early_db


def _is_plain(fit: Fit) -> bool:
    """Return whether a fit is of one term, on which random patterns tell as much as beams."""
    return bool(fit.detail.swing > _CLEAR and fit.detail.proven and len(fit.gains) == 1)


def _will_do(fit: Fit) -> bool:
    """The full fit has only one term, and is of no use where there is so little to gain."""
    found = fit.detail
    is_summed = len(fit.gains) > 1 and found.swing > _CLEAR
    # Until a wave is proven, the whole gain counts as lost.
    is_slight = found.swing < _FAINT and fit.loss_db < _SLIGHT_DB * (1 if found.proven else 2)
    return not may_fall_short(fit) or is_summed or is_slight


def _batch(survey: Survey, users: list[int]) -> Patterns:
    fits, each = [survey.fits[user] for user in users], max(_BATCH // len(users), 4)
    aims = np.vstack([_aims(fit, survey.rng)[:each] for fit in fits])
    if all(fit.detail.swing < _FAINT for fit in fits):  # then only whole beams show anything
        return survey.rng.permutation(aims)
    return survey.near(aims, max(_BATCH, len(aims) + 2))


def _aims(fit: Fit, rng: np.random.Generator) -> Patterns:
    """Return the patterns that would tell most about a fit, in a random order."""
    assert fit.samples is not None
    found, reflection, best = fit.detail, fit.reflection, fit.best_pattern()
    strongest = [strongest_pattern(gains, reflection) for gains in found.rivals[:3]]
    strongest += [strongest_pattern(gains, reflection, best) for gains in fit.samples[3::4]]
    scatter, *waves = found.leads
    leads = [wave * rng.choice([-1, 1]) for wave in waves]
    if found.swing > _FAINT:
        leads = leads[: 3 if _is_plain(fit) else 6]
    if found.swing < _CLEAR:  # only scatter, and not noise, would add up under these
        leads += [scatter, -scatter]
    along = (np.array(leads)[..., None] * reflection).real.argmax(axis=-1)
    return rng.permutation(np.vstack((strongest, along)).astype(np.uint8))
