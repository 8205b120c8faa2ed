"""The best rows of a rate table, with their shares and the least powers that carry them.

A rule sees only what each row would cost each user alone, so it serves wide bands too. Minimums
hold at a price as well. Units are as in `problem`, and docs/radio.md explains the method.
"""

import math

from irsctl.solvers.compiler import helper, inlined
from irsctl.solvers.problem import (
    BEAM,
    COLUMN,
    GAIN,
    GROWTH,
    HEARD,
    LEAST_SINR,
    LEFT_OUT,
    MINIMUM,
    NATS,
    NEEDS,
    NEXT,
    OWN_ROWS,
    PART,
    RATE,
    SHARE,
    SLOPE,
    WEIGHT,
    Problem,
    rank,
)
from irsctl.solvers.residual import NEED, SINR, least_power, write_powers, write_slopes
from irsctl.solvers.two_users import NO_GAIN

# A user's highest useful column, the least power of those above it, and two columns put by.
_HIGHEST, _ABOVE, _KEPT, _BEST = range(OWN_ROWS + 2, OWN_ROWS + 6)
# A beam's entries, each a choice for the users so far, and then those that follow from them.
_STACKED, _GROWN, _WORTH, _NEXT_STACKED, _NEXT_GROWN, _NEXT_WORTH, _NEXT_POWER = range(
    BEAM, BEAM + 7
)
_LINKS = 512  # more than there are columns

_MET = 1.0 - 1.01e-8  # takes back the allowance for rounding that is in each minimum
_TIE = 1e-9
# To a search, saving a neper of power is worth this share. It then finds its way across a step.
_SPARING = 4e-3
_WITHIN_SIGHT = 4.0  # times the peak; the search is not led towards a dearer first row
_MOST_TRIED, _MOST_TRIED_ROUGHLY, _BINS = 40_000, 1000, 256


@inlined
def _need(problem: Problem, k: int, column: int) -> float:
    return float(problem.table[NEEDS + k, column])


@inlined
def _column(problem: Problem, k: int) -> int:
    return int(problem.users[COLUMN, k])


@inlined
def _is_owed(problem: Problem, k: int) -> bool:
    users = problem.users
    return bool(users[MINIMUM, k] > 0.0 or (problem.max_min and users[WEIGHT, k] > 0.0))


@inlined
def _set_column(problem: Problem, k: int, column: int) -> None:
    users = problem.users
    users[COLUMN, k], users[SINR, k] = column, problem.table[HEARD, column]
    users[NEED, k] = users[SHARE, k] * _need(problem, k, column)
    users[RATE, k] = users[SHARE, k] * problem.table[NATS, column]


@helper
def _limit_columns(problem: Problem, peak: float, pinned: bool) -> float:
    """Fill _HIGHEST with the columns that could pay even alone; return their combinations."""
    users, table, combinations = problem.users, problem.table, 1.0
    for k in range(len(problem.order)):
        highest, best, weight = 0, 0.0, users[WEIGHT, k]
        is_owed, most = _is_owed(problem, k), problem.slot_peak
        if pinned:
            most = peak / users[SHARE, k] if users[SHARE, k] > 0.0 else 0.0
        for m in range(1, problem.top + 1 if users[GAIN, k] > NO_GAIN else 0):
            if _need(problem, k, m) > most:
                break
            net = weight * table[NATS, m] - problem.price * _need(problem, k, m)
            if net > best or is_owed:
                highest, best = m, net
        users[_HIGHEST, k] = highest
        combinations *= highest + 1.0
    return combinations


@helper
def _raise_worst(problem: Problem, peak: float, row: int, ceiling: float) -> float:
    """Raise whoever has least of users[row], until all have `ceiling` times it or cannot rise.

    Returns the power that the first step to fail would take, and aims SLOPE at it; or else 0.
    """
    users, failed, stuck = problem.users, 0.0, 0
    while True:
        worst, lowest, cheapest = -1, ceiling, 0.0
        for k in range(len(problem.order)):
            if users[row, k] > 0.0 and _column(problem, k) < problem.top and not stuck >> k & 1:
                ratio, need = (
                    users[RATE, k] / users[row, k],
                    _need(problem, k, _column(problem, k) + 1),
                )
                if ratio < lowest or (ratio == lowest and need < cheapest):
                    worst, lowest, cheapest = k, ratio, need
        if worst < 0:
            return failed
        column = _column(problem, worst)
        _set_column(problem, worst, column + 1)
        total = least_power(problem, problem.residual)
        if not total <= peak or users[SHARE, worst] <= 0.0:
            if not failed and total < (math.inf if column else _WITHIN_SIGHT * peak):
                failed = total
                write_slopes(problem, problem.residual, 1.0 / total)
            _set_column(problem, worst, column)
            stuck |= 1 << worst


@helper
def _add_greedily(problem: Problem, price: float, peak: float) -> None:
    """Take the step that gives most for its power, until none pays or fits."""
    users, table, residual, order = problem.users, problem.table, problem.residual, problem.order
    while True:
        stacked, grown = 0.0, 1.0
        for k in order:
            column, users[_ABOVE, k] = _column(problem, k), stacked
            stacked = stacked * table[GROWTH, column] + table[PART, column] * users[NEED, k]
            grown *= table[GROWTH, column]
        total, below = stacked / (1.0 - residual * grown), 1.0
        best, best_gain, best_cost = -1, price, 1.0
        for place in range(len(order) - 1, -1, -1):
            k = order[place]
            old = _column(problem, k)
            if old < users[_HIGHEST, k]:
                new = int(min(table[NEXT, old], users[_HIGHEST, k]))
                more = table[PART, new] * users[SHARE, k] * _need(problem, k, new)
                more += users[_ABOVE, k] * (table[GROWTH, new] - table[GROWTH, old])
                more -= table[PART, old] * users[NEED, k]
                room = table[GROWTH, old] - residual * grown * table[GROWTH, new]
                cost = (stacked + below * more) * table[GROWTH, old] / room - total
                gain = users[WEIGHT, k] * (users[SHARE, k] * table[NATS, new] - users[RATE, k])
                if room <= 0.0 or total + cost > peak or gain <= price * cost:
                    users[_HIGHEST, k] = new - 1 if total + cost > peak else old
                elif gain * best_cost > best_gain * cost:
                    best, best_gain, best_cost = k, gain, cost
            below *= table[GROWTH, old]
        if best < 0:
            return
        step = min(table[NEXT, _column(problem, best)], users[_HIGHEST, best])
        _set_column(problem, best, int(step))


@helper
def _search_beam(problem: Problem, price: float, peak: float) -> None:
    """Leave the best columns, none lower than now, by extending choices from the strongest down.

    While the choices fit the table all are kept, so three users are solved exactly. Beyond that,
    of those that are worth about the same only the cheapest goes on.
    """
    users, table, residual, order = problem.users, problem.table, problem.residual, problem.order
    links, size = NEEDS + 2 * len(order), 1
    table[_STACKED, 0], table[_GROWN, 0], table[_WORTH, 0] = 0.0, 1.0, 0.0
    best, best_link = -math.inf, 0
    for place in range(len(order)):
        k = order[place]
        low, share, weight = _column(problem, k), users[SHARE, k], users[WEIGHT, k]
        high, is_last, count = max(int(users[_HIGHEST, k]), low), place == len(order) - 1, 0
        least_worth, most_worth = table[_WORTH, 0] + weight * share * table[NATS, low], 0.0
        for entry in range(size):
            most_worth = max(most_worth, table[_WORTH, entry] + weight * share * table[NATS, high])
        room = table.shape[1] if len(order) <= 3 else _BINS
        is_binned = size * (high - low + 1) > room and not is_last
        for slot in range(room if is_binned else 0):
            table[_NEXT_POWER, slot] = math.inf
        for entry in range(size):
            for m in range(low, high + 1):
                stacked = table[_STACKED, entry] * table[GROWTH, m]
                stacked += table[PART, m] * share * _need(problem, k, m)
                grown = table[_GROWN, entry] * table[GROWTH, m]
                total = stacked / (1.0 - residual * grown)
                if not 0.0 <= total <= peak * (1.0 + 1e-14):
                    break
                worth = table[_WORTH, entry] + weight * share * table[NATS, m]
                if is_last:
                    if worth - price * total > best:
                        best, best_link = worth - price * total, entry * _LINKS + m
                    continue
                slot, count = count, count + 1
                if is_binned:  # the lowest choice of all stays, as the floors may allow no other
                    slot = math.ceil(
                        (worth - least_worth) / (most_worth - least_worth) * (room - 2)
                    )
                    if total >= table[_NEXT_POWER, slot]:
                        continue
                table[_NEXT_STACKED, slot], table[_NEXT_GROWN, slot] = stacked, grown
                table[_NEXT_WORTH, slot], table[_NEXT_POWER, slot] = worth, total
                table[links + place, slot] = entry * _LINKS + m
        size, net = 0, -math.inf
        for slot in range(room if is_binned else count):
            own = table[_NEXT_WORTH, slot] - price * table[_NEXT_POWER, slot]
            if not is_binned or (table[_NEXT_POWER, slot] < math.inf and own > net):
                for row in range(3):
                    table[_STACKED + row, size] = table[_NEXT_STACKED + row, slot]
                table[links + place, size], size, net = table[links + place, slot], size + 1, own
    for place in range(len(order) - 1 if best > -math.inf else -1, -1, -1):
        entry, column = divmod(best_link, _LINKS)
        _set_column(problem, order[place], column)
        best_link = int(table[links + place - 1, entry]) if place else 0


@helper
def _in_pinned_shares(problem: Problem, price: float, peak: float, rough: bool) -> float:
    """Choose columns for users whose shares are given: under NOMA, all of everything.

    Returns the power that SLOPE is aimed at, if that is a step which failed; or else 0.
    """
    combinations, failed, is_owed = _limit_columns(problem, peak, True), 0.0, False
    for k in range(len(problem.order)):
        _set_column(problem, k, 0)
        is_owed |= _is_owed(problem, k)
    for stage in range((1 + problem.max_min) * is_owed):
        row, ceiling = (WEIGHT, math.inf) if stage else (MINIMUM, _MET)
        if not (failed and rough):
            failed = _raise_worst(problem, peak, row, ceiling)
    if problem.max_min or (failed and rough):
        return failed
    if rough and (combinations > _MOST_TRIED_ROUGHLY or len(problem.order) > 3):
        _add_greedily(problem, price, peak)
    else:
        _search_beam(problem, price, peak)
    return 0.0


@helper
def _fill_time(problem: Problem, price: float, time: float, power: float) -> None:
    """Give what is left to the one or two users who make most of it. An owed one keeps its row."""
    users, table, count, level = problem.users, problem.table, len(problem.order), power / time
    best, keenest, first, second, first_m, second_m, first_s = 0.0, 0.0, -1, -1, 0, 0, 0.0
    for pairs in range(2):
        for k in range(count if not pairs or keenest > best else 0):
            own = _column(problem, k)
            for m in range(max(own, 1), 1 + (own or int(users[_HIGHEST, k]))):
                need = _need(problem, k, m)
                net = (users[WEIGHT, k] * table[NATS, m] - price * need) * time
                part, keenest = min(level / need, 1.0), max(keenest, net)
                if net * part > best:
                    best, first, second, first_m, first_s = net * part, k, -1, m, part
                for j in range(count if pairs and need > level and net > best else 0):
                    other = _column(problem, j)
                    for n in range(max(other, 1), 1 + (other or int(users[_HIGHEST, j]))):
                        less = _need(problem, j, n)
                        if j == k or less >= level:
                            break
                        rest = (users[WEIGHT, j] * table[NATS, n] - price * less) * time
                        if (net - rest) * (level - less) > (best - rest) * (need - less):
                            first_s = (level - less) / (need - less)
                            best = rest + first_s * (net - rest)
                            first, second, first_m, second_m = k, j, m, n
    if first >= 0:
        users[SHARE, first] += first_s * time
        users[COLUMN, first] = first_m
    if second >= 0:
        users[SHARE, second] += (1.0 - first_s) * time
        users[COLUMN, second] = second_m


@helper
def _share_out(problem: Problem, price: float, peak: float) -> float:
    """Give the owed users their _KEPT columns, and all the best shares; return their worth.

    Columns that miss the minimums are worth less than any that meet them.
    """
    users, table, count = problem.users, problem.table, len(problem.order)
    busy = spent = 0.0
    for k in range(count):
        users[COLUMN, k], users[SHARE, k] = users[_KEPT, k], 0.0
        if users[_KEPT, k]:
            users[SHARE, k] = users[MINIMUM, k] / table[NATS, _column(problem, k)]
            busy += users[SHARE, k]
            spent += users[SHARE, k] * _need(problem, k, _column(problem, k))
    load = max(busy, spent / peak)
    if load >= 1.0:
        for k in range(count):
            users[SHARE, k] /= load
    elif problem.max_min:
        t = math.inf
        for _ in range(count):  # each round holds more users at their minimums
            time, power, pace, drain = 1.0, peak, 1e-300, 1e-300
            for k in range(count):
                need = _need(problem, k, _column(problem, k))
                if t * users[WEIGHT, k] < users[MINIMUM, k]:
                    time, power = time - users[SHARE, k], power - users[SHARE, k] * need
                elif users[_KEPT, k]:
                    own = users[WEIGHT, k] / table[NATS, _column(problem, k)]
                    pace, drain = pace + own, drain + own * need
            if t <= min(time / pace, power / drain):
                break
            t = min(time / pace, power / drain)
        for k in range(count):
            if users[_KEPT, k]:
                own = t * users[WEIGHT, k] / table[NATS, _column(problem, k)]
                users[SHARE, k] = max(users[SHARE, k], own)
    else:
        _fill_time(problem, price, 1.0 - busy, peak - spent)
    worth = 0.0
    for k in range(count):
        _set_column(problem, k, _column(problem, k))
        weight = 1.0 if problem.max_min else users[WEIGHT, k]
        worth += weight * users[RATE, k] - price * users[NEED, k]
    return worth if load * _MET <= 1.0 else -1e200 * load


@helper
def _try_columns(problem: Problem, price: float, peak: float, best: float) -> float:
    """Weigh the _KEPT columns. Note them in _BEST if they beat the `best`; return the better."""
    users, value = problem.users, _share_out(problem, price, peak)
    if value <= best + 1e-13 * abs(value):
        return best
    for k in range(len(problem.order)):
        users[_BEST, k] = users[_KEPT, k]
    return value


@helper
def _climb_columns(problem: Problem, price: float, peak: float, rough: bool) -> None:
    """Fill _BEST. At a rent for time, each user has one cheapest column; climb from the best."""
    users, table, count, best = problem.users, problem.table, len(problem.order), -math.inf
    rents = 10 if rough else 80
    for step in range(rents):
        rent = peak * 2.0 ** (20 * step / rents - 10) if step else 1e100 * peak
        for k in range(count):
            cheapest = math.inf
            for m in range(1, int(users[_HIGHEST, k]) + 1 if users[_BEST, k] else 0):
                cost = (_need(problem, k, m) + rent) / table[NATS, m]
                if cost < cheapest:
                    users[_KEPT, k], cheapest = m, cost
        best = _try_columns(problem, price, peak, best)
    # A move lowers or raises one user, and may raise another by one or two.
    moves, move, idle = 2 * count * (1 if rough and count > 4 else 1 + 2 * count), 0, 0
    while idle < moves:
        for k in range(count):
            users[_KEPT, k] = users[_BEST, k]
        (partner, own), is_allowed = divmod(move % moves, 2 * count), True
        for side in range(2 if partner else 1):
            k, step = divmod(partner - 1 if side else own, 2)
            users[_KEPT, k] += 1 + step if side else 2 * step - 1
            is_allowed &= users[_BEST, k] > 0 and 1 <= users[_KEPT, k] <= users[_HIGHEST, k]
        value = _try_columns(problem, price, peak, best) if is_allowed else best
        best, move, idle = value, move + 1, 0 if value > best else idle + 1


@helper
def _in_turn(problem: Problem, price: float, peak: float, rough: bool) -> None:
    """Choose columns and shares under OMA. The owed users' are all tried, or else climbed."""
    users, count, combinations, best = problem.users, len(problem.order), 1.0, -math.inf
    _limit_columns(problem, peak, False)
    for k in range(count):
        users[_KEPT, k] = users[_BEST, k] = users[_HIGHEST, k] * _is_owed(problem, k)
        combinations *= max(users[_BEST, k], 1.0)
    if combinations > (_MOST_TRIED_ROUGHLY // 10 if rough else _MOST_TRIED):
        _climb_columns(problem, price, peak, rough)
    elif combinations > 1.0:
        for number in range(int(combinations)):
            rest = number
            for k in range(count):
                if users[_BEST, k]:
                    rest, digit = divmod(rest, int(users[_HIGHEST, k]))
                    users[_KEPT, k] = digit + 1
            best = _try_columns(problem, price, peak, best)
    for k in range(count):
        users[_KEPT, k] = users[_BEST, k]
    _share_out(problem, price, peak)


@helper
def _worth(problem: Problem) -> float:
    """Return what the rates are worth. As under `shannon_rule`, the minimums come first."""
    users, met, level, factor = problem.users, 1.0, math.inf, 1.0
    weighted = plain = owed = fair = 0.0
    for k in range(len(problem.order)):
        rate, weight, least = users[RATE, k], users[WEIGHT, k], users[MINIMUM, k]
        weighted, plain = weighted + weight * rate, plain + rate
        if rate > 0.0:
            met, level = min(met, rate / (least * _MET)), min(level, rate / weight)
            owed += least * _MET * (1.0 if problem.max_min else weight)
        elif _is_owed(problem, k):
            factor *= LEFT_OUT
    if met < 1.0:
        return factor * (met * owed + _TIE * (plain if problem.max_min else weighted))
    for k in range(len(problem.order) if problem.max_min else 0):
        if users[RATE, k] > 0.0:
            fair += max(users[MINIMUM, k] * _MET, level * users[WEIGHT, k])
    return factor * (fair + _TIE * plain if problem.max_min else weighted)


@helper
def choose_rows(problem: Problem, peak: float, pinned: bool, rough: bool) -> float:
    """Fill COLUMN, RATE, POWER and SLOPE, and unless `pinned` SHARE; return the value.

    The caller has filled the table's NEEDS, and GAIN, by which the users are ranked.
    """
    users, table, price, failed = problem.users, problem.table, problem.price, 0.0
    nearest, nearness, lightest = 0, 0.0, math.inf
    for k in range(len(problem.order)):
        least = users[WEIGHT, k] * table[NATS, 1]
        own = min(peak, least / price if least else 0.0) / _need(problem, k, 1)
        nearest, nearness = (k, own) if own > nearness else (nearest, nearness)
        lightest = min(lightest, least or math.inf)
    tie_price = max(price, 0.1 * _TIE * min(lightest, 1e50) / problem.peak)
    if pinned:
        rank(users[GAIN], problem.order)
        failed = _in_pinned_shares(problem, tie_price, peak, rough)
    else:
        for k in range(len(problem.order)):
            problem.order[k] = k
        _in_turn(problem, tie_price, peak, rough)
    total, worth = least_power(problem, problem.residual), _worth(problem)
    write_powers(problem, problem.residual, total)
    if total <= 0.0:  # a faint value still leads a search to the patterns that come nearest
        for k in range(len(problem.order)):
            users[SLOPE, k] = 1e-290 * (k == nearest)
            users[SHARE, k] = users[SHARE, k] if pinned else 1.0 * (k == nearest)
        return 1e-280 * min(nearness, 1.0) * rough
    if not failed:
        write_slopes(problem, problem.residual, price + _SPARING * worth / total)
    for k in range(len(problem.order) if failed else 0):
        users[SLOPE, k] *= worth
    spare = problem.peak / (failed or total)
    sparing = _SPARING if rough else 0.0 if price > 0.0 else _TIE
    return worth * (1.0 + sparing * math.log1p(spare)) - price * total


@helper
def _spend_the_rest(problem: Problem) -> None:
    """Raise all the SINRs alike, as a margin, with the power that no higher row can use."""
    users, peak = problem.users, problem.peak
    total = least_power(problem, problem.residual)
    step = peak / total if total > 0.0 else 1.0
    for _ in range(40 if problem.noma else 1):  # a bisection in the log of the factor
        for k in problem.order:
            users[_KEPT, k], users[_ABOVE, k] = users[SINR, k], users[NEED, k]
            users[SINR, k] *= step
            users[NEED, k] = min(users[NEED, k] * step, users[SHARE, k] * problem.slot_peak)
        tried = least_power(problem, problem.residual)
        if tried <= peak * (1.0 + 1e-14):
            total = tried
        else:
            for k in problem.order:
                users[SINR, k], users[NEED, k] = users[_KEPT, k], users[_ABOVE, k]
        step = math.sqrt(step)
    write_powers(problem, problem.residual, total)


@helper
def table_rule(problem: Problem, rough: bool) -> float:
    """As `shannon_rule`."""
    users, table = problem.users, problem.table
    for k in range(len(problem.order)):
        noise, users[SHARE, k] = 1.0 / max(users[GAIN, k], NO_GAIN), 1.0
        for m in range(problem.top + 1):
            table[NEEDS + k, m] = table[LEAST_SINR, m] * noise
    value = choose_rows(problem, problem.peak, problem.noma, rough)
    if problem.price <= 0.0 and not rough:
        _spend_the_rest(problem)
    return value
