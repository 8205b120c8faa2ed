"""Why one receiver's readings, or the pattern that was chosen from them, should not be trusted."""

import numpy as np

from irsctl.estimation.readings import Readings
from irsctl.estimation.robust import NEPER_DB, Estimate
from irsctl.text import counted

_NOTHING = 0.1  # of the readings' variance
_MOST_LOSS_DB = 0.25
_MOST_MISS_DB = 1.5
UNCHANGED = "the surface does not change the readings; check that they are fresh, and in its beam"


def late(probes: int) -> str:
    return f"the readings come {counted(probes, 'probe')} late"


def miss_db(readings: Readings, predicted: float, measured: float) -> float:
    """Return by how much |e| exceeds its prediction. In a null, any miss would be many dB."""
    least = max(float(np.nanmedian(readings.amplitudes)) / 2, 1e-300)
    return float(NEPER_DB * np.log(max(measured, least) / max(predicted, least)))


def doubts_about(
    readings: Readings, estimate: Estimate, rows: list[int], predicted: float
) -> list[str]:
    """Judge a round that ended on a pattern which was read in `rows`, and `predicted` as |e|."""
    heard, levels = readings.heard, readings.amplitudes
    if heard.mean() < 0.2:
        return [f"{(~heard).sum()} of the {len(heard)} readings are missing"]
    doubts = []
    if readings.late:
        remedy = "wait longer before each, or discard the receiver's buffer"
        doubts.append(f"{late(readings.late)}, which the fit allowed for; {remedy}")
    if not readings.vary:
        return [*doubts, UNCHANGED]
    rows, typical = [row for row in rows if heard[row]], float(np.nanmedian(levels))
    measured = readings.under(rows) if rows else 0.0
    only_noise = estimate.error_db < 3 * readings.noise_db or not readings.noise_db
    gains = abs(miss_db(readings, typical, measured)) > max(2 * estimate.error_db, 0.1)
    if estimate.explained < _NOTHING and only_noise and not gains:
        return [*doubts, UNCHANGED]
    bounds = (
        readings.bound[heard & ~estimate.wild]
        if len(estimate.wild) == len(heard)
        else readings.bound
    )
    miss = miss_db(readings, predicted, measured)
    if not rows:
        if predicted > typical:  # and not a fade, as a user who is not served may well be in
            doubts.append("the chosen pattern gave no reading")
    elif np.median(readings.bound[rows]) > 0:
        doubts.append("the receiver clips, so the rates are too low; lower its gain")
    elif measured >= typical and (
        np.median(readings.bound[rows]) < 0 or 2 * estimate.floor > measured
    ):
        doubts.append("the readings are near the receiver's noise floor, so the rates are too high")
    elif abs(miss) > _MOST_MISS_DB + readings.noise_db:
        side, cause = ("above", "") if miss > 0 else ("below", "the receiver may clip, ")
        doubts.append(
            f"the chosen pattern reads {abs(miss):.1f} dB {side} the model; {cause}the channel "
            "may have moved, or surface.states may be wrong"
        )
    if estimate.loss_db > _MOST_LOSS_DB or (
        estimate.explained < _NOTHING and estimate.model != "waves"
    ):
        if (bounds > 0).mean() > 0.1:
            cause = "many readings are clipped"
        elif (bounds < 0).mean() > 0.1:
            cause = "many readings are at the receiver's floor"
        elif estimate.error_db < 3 * readings.noise_db:
            cause = f"readings of one pattern differ by {readings.noise_db:.1f} dB"
        else:
            cause = f"the model misses the readings by {estimate.error_db:.1f} dB"
        doubts.append(
            f"the pattern may be {estimate.loss_db:.1f} dB or more below the best: {cause}"
        )
    return doubts
