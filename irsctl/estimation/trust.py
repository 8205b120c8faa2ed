"""Why one receiver's readings, or the pattern that was chosen from them, should not be trusted."""

import numpy as np

from irsctl.estimation.groups import KNEE
from irsctl.estimation.readings import Readings
from irsctl.estimation.robust import NEPER_DB, Estimate
from irsctl.model.channel import Real
from irsctl.text import counted

_NOTHING = 0.1  # of the readings' variance
_USUAL_LOSS_DB, _MOST_LOSS_DB = 0.25, 0.7  # as expected; two standard deviations above that
_FLOOR_SHARE = 1 / 3  # of the amplitude, at which noise adds 0.5 dB
_MOST_MISS_DB = 1.5
UNCHANGED = "the surface does not change the readings; check that they are fresh, and in its beam"


def late(probes: int) -> str:
    return f"the readings come {counted(probes, 'probe')} late"


def miss_db(readings: Readings, predicted: float, measured: float) -> float:
    """Return by how much |e| exceeds its prediction. In a null, any miss would be many dB."""
    least = max(float(np.nanmedian(readings.amplitudes)) / 2, 1e-300)
    return float(NEPER_DB * np.log(max(measured, least) / max(predicted, least)))


def held_out(estimate: Estimate, readings: Readings, predicted: Real) -> Estimate:
    """Judge a fit by |e|, shape (P,), as predicted without each reading; NaN where it was not."""
    predicted, measured = readings.beside(predicted)
    knee = KNEE * (np.median(measured) or 1.0)
    levels = np.arcsinh(measured / knee)
    squares = (levels - np.arcsinh(predicted / knee)) ** 2
    kept = squares <= 50 * np.median(squares)
    return estimate._replace(
        error_db=float(NEPER_DB * np.sqrt(squares[kept].mean())),
        explained=float(1 - squares[kept].mean() / max(levels[kept].var(), 1e-30)),
    )


def faults_in(readings: Readings, estimate: Estimate, best: float) -> tuple[list[str], bool]:
    """Return what is wrong with the readings, and whether they are of any use all the same.

    Args:
        best: the measured |e| under the fit's best pattern; NaN if that was not tried.
    """
    heard, faults = readings.heard, []
    if heard.mean() < 0.2:
        return [f"{(~heard).sum()} of the {len(heard)} readings are missing"], False
    if readings.late:
        remedy = "wait longer before each, or discard the receiver's buffer"
        faults.append(f"{late(readings.late)}, which the fit allowed for; {remedy}")
    # With the noise unknown, only the full fit's failure shows that there is nothing to find.
    only_noise = estimate.error_db < 3 * readings.noise_db or (
        not readings.noise_db and estimate.model != "waves"
    )
    gain_db = miss_db(readings, float(np.nanmedian(readings.amplitudes)), best)
    gains = abs(gain_db) > max(2 * estimate.error_db, 0.1)
    if not readings.vary or (estimate.explained < _NOTHING and only_noise and not gains):
        return [*faults, UNCHANGED], False
    return faults, True


def shortfall(readings: Readings, estimate: Estimate) -> list[str]:
    """Say so if the fit leaves its own best pattern in doubt."""
    explains = estimate.explained >= _NOTHING or estimate.model == "waves"
    most_db = estimate.loss_db + 2 * estimate.loss_spread_db
    if explains and (estimate.loss_db <= _USUAL_LOSS_DB or most_db <= _MOST_LOSS_DB):
        return []
    bounds, heard = readings.bound, readings.heard
    if len(estimate.wild) == len(heard):
        bounds = bounds[heard & ~estimate.wild]
    if (bounds > 0).mean() > 0.1:
        cause = "many readings are clipped"
    elif (bounds < 0).mean() > 0.1:
        cause = "many readings are at the receiver's floor"
    elif estimate.error_db < 3 * readings.noise_db:
        cause = f"readings of one pattern differ by {readings.noise_db:.1f} dB"
    else:
        cause = f"the model misses the readings by {estimate.error_db:.1f} dB"
    return [f"the pattern may be {estimate.loss_db:.1f} dB or more below the best: {cause}"]


def doubts_about(
    readings: Readings, estimate: Estimate, rows: list[int], predicted: float
) -> list[str]:
    """Judge a round that ended on a pattern which was read in `rows`, and `predicted` as |e|."""
    rows = [row for row in rows if readings.heard[row]]
    measured = readings.under(rows) if rows else 0.0
    doubts, of_use = faults_in(readings, estimate, measured)
    if not of_use:
        return doubts
    typical = float(np.nanmedian(readings.amplitudes))
    miss = miss_db(readings, predicted, measured)
    if not rows:
        if predicted > typical:  # and not a fade, as a user who is not served may well be in
            doubts.append("the chosen pattern gave no reading")
    elif np.median(readings.bound[rows]) > 0:
        doubts.append("the receiver clips, so the rates are too low; lower its gain")
    elif measured >= typical and (
        np.median(readings.bound[rows]) < 0 or estimate.floor > _FLOOR_SHARE * measured
    ):
        doubts.append("the readings are near the receiver's noise floor, so the rates are too high")
    elif measured >= typical and estimate.hidden_floor > _FLOOR_SHARE * measured:
        excess_db = -10 * np.log10(max(1 - (estimate.hidden_floor / measured) ** 2, 0.01))
        doubts.append(
            f"part of the readings follows no pattern; if that is the receiver's noise floor, the "
            f"gain is about {excess_db:.1f} dB too high. Take a reading with the transmitter off"
        )
    elif abs(miss) > _MOST_MISS_DB + readings.noise_db:
        side, cause = ("above", "") if miss > 0 else ("below", "the receiver may clip, ")
        doubts.append(
            f"the chosen pattern reads {abs(miss):.1f} dB {side} the model; {cause}the channel "
            "may have moved, or surface.states may be wrong"
        )
    return doubts + shortfall(readings, estimate)
