"""NOMA over a band at Shannon's rates, with a residual or with one decoding order for it all.

Both build on the rules for perfect SIC on each subcarrier. Units are as in `band`.
"""

import math

from irsctl.solvers.band import OWN_RATE, RATE, Band, at_price, compound, is_present, settle
from irsctl.solvers.band_alone import band_alone
from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.problem import GAIN, MINIMUM, POWER, SHARE, SLOPE, WEIGHT, as_ideal, rank
from irsctl.solvers.residual import NEED, SINR, least_power, residual_rule, write_powers
from irsctl.solvers.two_users import NO_GAIN

# The planes of `Band.spare`. A user's shape is its nats on each subcarrier, over their mean.
_TRUE_GAIN, _SHAPE, _BEST_POWER = range(3)
_RISE, _OWED_TIME, _STRENGTH, _RANKED = 15, 16, 17, 18  # rows of the problem's users
_BELOW = 1.0 - 1e-9  # so that of two users with one gain, the earlier ranks lower


@inlined
def _keep(band: Band, back: bool) -> None:
    for f in range(len(band.cells)):
        for k in range(band.cells.shape[2]):
            if back:
                band.cells[f, POWER, k], band.cells[f, SHARE, k] = (
                    band.spare[_BEST_POWER, k, f],
                    1.0,
                )
            else:
                band.spare[_BEST_POWER, k, f] = band.cells[f, POWER, k]


@helper
def _priced_with_residual(band: Band) -> None:
    """Solve each subcarrier at one price, raised until the power about fits. Keep the best."""
    problem, cells, users = band.problem, band.cells, band.problem.users
    top, keenest, best = 1.0 / problem.price, NO_GAIN, -math.inf
    heaviest = 0.0
    for k in range(cells.shape[2]):
        heaviest = max(heaviest, users[WEIGHT, k])
        for f in range(len(cells)):
            keenest = max(keenest, users[WEIGHT, k] * cells[f, GAIN, k])
    low, low_power, high, high_power = 1.0 / keenest, 0.0, math.inf, 0.0
    level = min(top, low + 4.0 * problem.peak / heaviest)
    for step in range(40):
        power = 0.0
        for f in range(len(cells)):
            for k in range(cells.shape[2]):
                users[GAIN, k] = cells[f, GAIN, k]
            residual_rule(problem, 1.0 / level, math.inf, True)
            for k in range(cells.shape[2]):
                cells[f, POWER, k], cells[f, SHARE, k] = users[POWER, k], 1.0
                power += users[POWER, k] / len(cells)
        value = settle(band)
        if value > best:
            best = value
            _keep(band, False)
        if (level >= top and power <= problem.peak) or 0.0 <= power / problem.peak - 1 < 1e-3:
            break
        if power > problem.peak:
            high, high_power = level, power
        else:
            low, low_power = level, power
        if high - low <= 1e-4 * low and low_power > 0.0:
            break
        part = (
            (problem.peak * 1.0005 - low_power) / (high_power - low_power) if step % 3 < 2 else 0.5
        )
        level = low + part * (high - low) if high < math.inf else 4.0 * low
        level = min(level, top)


@helper
def _take_shapes(band: Band, whole: bool, rounds_up: bool) -> None:
    """Note how a settled allocation spreads each rate; if `whole`, with no subcarrier shared.

    Its time is then rounded, and if it `rounds_up`, in favour of those held at their minimums.
    """
    users, cells, shape = band.problem.users, band.cells, band.spare[_SHAPE]
    for k in range(cells.shape[2]):
        users[_OWED_TIME, k] = 2.0 * (rounds_up and band.totals[RATE, k] < 1.01 * users[MINIMUM, k])
    for f in range(len(cells)):
        winner = -1
        for k in range(cells.shape[2]):
            shape[k, f] = 0.0 if whole else cells[f, OWN_RATE, k]
            if cells[f, OWN_RATE, k] > 0.0:
                users[_OWED_TIME, k] += cells[f, SHARE, k]
                winner = (
                    k if winner < 0 or users[_OWED_TIME, k] > users[_OWED_TIME, winner] else winner
                )
        if whole and winner >= 0:
            users[_OWED_TIME, winner] -= 1.0
            shape[winner, f] = cells[f, OWN_RATE, winner] / cells[f, SHARE, winner]
    for k in range(cells.shape[2]):
        total = 0.0
        for f in range(len(cells)):
            total += shape[k, f]
        for f in range(len(cells) if total > 0.0 else 0):
            shape[k, f] *= len(cells) / total
        spare = max(total / len(cells) - users[MINIMUM, k], 1e-6 * users[MINIMUM, k])
        users[_RISE, k] = users[WEIGHT, k] if band.problem.max_min else spare


@helper
def _power_at(band: Band, t: float) -> float:
    """Fill POWER for the shapes; return it. Up to t = 1 the minimums grow, and then the rest."""
    problem, cells, users, power = band.problem, band.cells, band.problem.users, 0.0
    for f in range(len(cells)):
        for k in range(cells.shape[2]):
            least, more = users[MINIMUM, k] * min(t, 1.0), max(t - 1.0, 0.0) * users[_RISE, k]
            nats = max(least, more) if problem.max_min else least + more
            users[SINR, k] = math.expm1(min(nats * band.spare[_SHAPE, k, f], 300.0))
            users[NEED, k] = users[SINR, k] / max(cells[f, GAIN, k], NO_GAIN)
        rank(cells[f, GAIN], problem.order)
        total = least_power(problem, problem.residual)
        power += total / len(cells)
        if not power <= problem.peak:
            break
        write_powers(problem, problem.residual, total)
        for k in range(cells.shape[2]):
            cells[f, POWER, k], cells[f, SHARE, k] = users[POWER, k], 1.0
    return power


@helper
def _alone_with_residual(band: Band) -> None:
    """Stretch the shapes that perfect SIC and OFDMA would choose, and keep the best."""
    problem, users, best_met, best = band.problem, band.problem.users, -1.0, 0.0
    for attempt in range(4):
        ideal = Band(as_ideal(problem, attempt == 0), *band[1:])
        band_alone(ideal, False)
        settle(ideal)
        _take_shapes(band, attempt >= 2, attempt == 3)
        low, high = 0.0, math.inf
        for _ in range(200):
            t = 0.5 * (low + high) if high < math.inf else 2.0 + 4.0 * low
            low, high = (t, high) if _power_at(band, t) <= problem.peak else (low, t)
            if high - low <= 1e-7 * (low - 1.0 if low >= 1.0 else low):
                break
        _power_at(band, low)
        value, met, level = settle(band), 1.0, math.inf
        for k in range(band.cells.shape[2]):
            if is_present(band, k):
                met = min(met, band.totals[RATE, k] * (1.0 + 1e-9) / users[MINIMUM, k])
                level = min(level, band.totals[RATE, k] / users[WEIGHT, k])
        value = level if problem.max_min else value
        if met > best_met or (met == best_met and value > best):
            best_met, best = met, value
            _keep(band, False)


@helper
def _each_in_its_order(band: Band, rough: bool) -> float:
    """A search leaves the residual out. It costs much, and moves the best pattern little."""
    is_priced = band.problem.price > 0.0
    if rough or not band.problem.residual:
        value = at_price(band, rough) if is_priced else band_alone(band, rough)
        return value if rough else settle(band)
    _priced_with_residual(band) if is_priced else _alone_with_residual(band)
    _keep(band, True)
    return settle(band)


@helper
def _degrade(band: Band, members: int, slopes: bool) -> None:
    """Give each of the `members`, a set of bits, the least gain among those who decode it.

    With `slopes`, hand each one's SLOPE on to the user whose gain that was.
    """
    cells, ranked = band.cells, band.problem.users[_RANKED]
    for f in range(len(cells)):
        least, weakest = math.inf, 0
        for place in range(len(ranked)):
            k = int(ranked[place])
            true = band.spare[_TRUE_GAIN, k, f]
            if members >> k & 1:
                least, weakest = (true, k) if true < least * _BELOW else (least * _BELOW, weakest)
                if slopes and weakest != k:
                    cells[f, SLOPE, weakest] += cells[f, SLOPE, k]
                    cells[f, SLOPE, k] = 0.0
            cells[f, GAIN, k] = true if slopes else least if members >> k & 1 else 0.0


@helper
def shannon_band_rule(band: Band, rough: bool) -> float:
    """As `powers.shannon_rule`.

    Under one order, each subcarrier of a signal must suit all who cancel it. A strong user who is
    not served need not, so the strongest are left out in turn, and at last all who got nothing.
    """
    problem, cells, users = band.problem, band.cells, band.problem.users
    members = owed = best_members = 0
    for k in range(cells.shape[2] * problem.one_order):
        nats = excess = 0.0
        for f in range(len(cells)):
            band.spare[_TRUE_GAIN, k, f] = cells[f, GAIN, k]
            nats, excess = compound(nats, excess, cells[f, GAIN, k] * problem.peak)
        users[_STRENGTH, k] = nats + math.log1p(excess)
        members |= is_present(band, k) << k
        owed |= (users[MINIMUM, k] > 0.0 or (problem.max_min and is_present(band, k))) << k
    if problem.one_order:
        rank(users[_STRENGTH], problem.order)
        for place in range(cells.shape[2]):
            users[_RANKED, place] = problem.order[place]
    best, place, is_last = -math.inf, 0, False
    while True:
        if problem.one_order:
            _degrade(band, members, False)
        value = _each_in_its_order(band, rough)
        if not problem.one_order:
            return value
        if value > best and not is_last:
            best, best_members = value, owed
            for k in range(cells.shape[2]):
                best_members |= (band.totals[RATE, k] > 0.0) << k
            best_members = best_members or members
        while place < cells.shape[2] - 1 and not members >> int(users[_RANKED, place]) & 1:
            place += 1
        strongest = 1 << int(users[_RANKED, place])
        if is_last or ((strongest & owed or members == strongest) and best_members == members):
            break
        is_last = bool(strongest & owed) or members == strongest
        members = best_members if is_last else members ^ strongest
    _degrade(band, members, True)
    for f in range(0 if rough else len(cells)):
        for place in range(cells.shape[2]):
            band.orders[f, place] = int(users[_RANKED, place])
    return value
