"""The users' weights under average constraints: what each is owed, and how its weight follows.

docs/method.md gives the rules and the reasons for them. What runs for every state compares by hand,
as a call of `min` or `max` costs as much as several lines of arithmetic.
"""

import math
from operator import mul, truediv

from irsctl.control.checkpoint import LearntWeight
from irsctl.control.policy import Targets
from irsctl.model.plan import PerUser

STARTING_STATES, TREND_STATES = 1000, 200
_STEP = 0.005
_LOG_CAP, _NEAR_CAP = math.log(1000.0), 0.5
_LEAST_MIN_RATE, _WIDEST_LOG_GAP = 1e-9, math.log(1e15)
_MAX_HURRY = 20.0
# Hurrying at lower weights would chase slow fading instead of averaging over it.
_HURRY_ABOVE_LOG = math.log(10.0)
_CREDIT_BLOCKS, _MOST_CREDIT, _SPREAD_BLOCKS = 4, 3.0, 20
_CHANCE_SIGNIFICANCE, _POWER_STATES, _HOPELESS_SHORTFALL = 3.0, 30, 0.25
# For a user who is served in rare bursts, under a peak of more than so many times the average.
_EVEN_PEAK, _MOST_RARITY, _RARE_HURRY, _RARE_DROP = 10.0, 10.0, 4.0, 0.25
_MARGIN_COST, _MARGIN_OF_SPREAD = 0.004, 0.1
_MOST_BOOST, _BOOST_PER_MARGIN = 4.0, 60.0


def _log_cap(targets: Targets, user: int) -> float:
    """A minimum that can be met is missed by at most the weighted sum rate over this weight."""
    lead = _LOG_CAP + math.log(max(targets.priorities) / targets.priorities[user])
    if targets.max_min:
        return lead + _WIDEST_LOG_GAP
    return lead - math.log(min(max(targets.min_rates[user], _LEAST_MIN_RATE), 1.0))


class RateWeight:
    """The log of a factor on one user's weight, steered so that the user gets what it is owed.

    Attributes:
        owed: the mean rate, in bit/s/Hz.
    """

    def __init__(self, targets: Targets, user: int, block_states: int, version: int | None) -> None:
        self.priority, self.log = targets.priorities[user], 0.0
        self.owed = self._min_rate = targets.min_rates[user]
        self._is_old = version is not None and version < 4
        self._log_cap = _LOG_CAP if self._is_old else _log_cap(targets, user)
        self._users, self._average_w = len(targets.min_rates), targets.average_w
        # Among many users each is served seldom. Its large rates must not shrink their own steps,
        # and a jittering weight more often picks the wrong user.
        self._crowd = max(self._users / 2, 1.0)
        # Under one-time adjustment a user's large rates come in rare blocks.
        self._least_memory = 0 if version == 1 else _SPREAD_BLOCKS * block_states
        highest = min(targets.peak_w / targets.average_w, 1 + targets.burst_states)
        self._rarity = min(highest / _EVEN_PEAK, _MOST_RARITY)
        # A block that favours the user gives far more than its minimum, which counts for later.
        self._most_credit = min(_CREDIT_BLOCKS * _STEP * (block_states - 1), _MOST_CREDIT)
        self._credit = 0.0
        self._power_share = 0.0  # recent, and followed only at weights that may hurry
        self._trend = 0.0  # recent mean of the shortfall
        self._spread = self.owed**2  # and of its square
        self._states = 0
        self._was_capped = False
        self.back_in_reach = False
        self._set_pace(0.0, False)

    @property
    def at_cap(self) -> bool:
        return self.log > self._log_cap - _NEAR_CAP

    @property
    def in_surplus(self) -> bool:
        return self._trend < 0.0

    def learnt(self) -> LearntWeight:
        return LearntWeight(
            min_rate=self._min_rate,
            log=self.log,
            credit=self._credit,
            trend=self._trend,
            spread=self._spread,
            states=self._states,
            was_capped=self._was_capped,
            owed=self.owed,
            margin=self._margin,
            power_share=self._power_share,
            is_rare=self._is_rare,
        )

    def resume(self, learnt: LearntWeight) -> None:
        self.log, self._credit, self._states = learnt.log, learnt.credit, learnt.states
        self._trend, self._spread = learnt.trend, learnt.spread
        self._was_capped, self._power_share = learnt.was_capped, learnt.power_share
        self.owed = self._min_rate if learnt.owed is None else learnt.owed
        self._set_pace(learnt.margin, learnt.is_rare)

    def aim_at(self, owed: float, whole: float, bursts: bool) -> None:
        """Set the rate that is owed.

        Args:
            whole: the rate that would be worth as much as all the users' rates together.
            bursts: whether the user's water level can pass the peak, as at very low SNR.
        """
        if owed != self.owed and self.owed:  # shortfalls from a far higher aim would linger
            ratio = min(owed / self.owed, 1.1)
            self._trend, self._spread = self._trend * ratio, self._spread * ratio**2
        self.owed, margin = owed, 0.0
        # One who is served seldom gets more than it is owed, as far as the others hardly notice.
        if owed and (spare := whole - 2 * self._users * owed) > 0.0:
            wanted = _MARGIN_OF_SPREAD * (math.sqrt(self._spread) - 2 * owed)
            margin = max(min(wanted, _MARGIN_COST * spare / math.sqrt(self._users)), 0.0)
        is_rare = bursts and self._rarity > 1.0
        if margin != self._margin or is_rare != self._is_rare:
            self._set_pace(margin, is_rare)

    def update(self, rate: float, power_w: float, power_is_short: bool) -> float:
        """Learn from one state's rate, in bit/s/Hz; return the log of a factor for the price."""
        if not self.owed:
            return 0.0
        aim, before = self.owed + self._margin, self.log
        shortfall = aim - rate
        self._states += 1
        if self._states < self._calm_after or before > _HURRY_ABOVE_LOG or self._was_capped:
            return self._update_in_full(aim, shortfall, power_w, power_is_short)
        # The same, for the usual case, in which nothing hurries.
        self._trend += (shortfall - self._trend) / TREND_STATES
        self._spread += (shortfall**2 - self._spread) / self._memory
        size = math.sqrt(self._spread)
        log = before - self._credit + self._step * shortfall / (size if size > aim else aim)
        if log < 0.0:
            self.log, self._credit = 0.0, -log if -log < self._most_credit else self._most_credit
        else:
            self.log, self._credit = log, 0.0
        return 0.0

    def _update_in_full(
        self, aim: float, shortfall: float, power_w: float, power_is_short: bool
    ) -> float:
        before, trend, spread, states = self.log, self._trend, self._spread, self._states
        self._trend += (shortfall - trend) / self._trend_states
        self._spread += (shortfall**2 - spread) / min(TREND_STATES + states, self._memory)
        if self._is_rare:  # a burst that shrank its own step in full would hardly count
            spread = (spread + self._spread) / 2
        else:
            trend, spread = self._trend, self._spread
        # The trend's squared t statistic, which chance alone keeps near 1.
        significance = clear = 2 * self._trend_states * trend**2 / (spread or 1e-300)
        hurry, pull = STARTING_STATES / (states + STARTING_STATES / 10), 0.0
        if before > _HURRY_ABOVE_LOG:
            if not self._is_old:
                share = self._power_share
                pull = share if share < 1.0 else 1.0  # the price follows whoever takes the power
                self._power_share += (power_w / self._average_w - share) / self._power_states
                if power_is_short and trend > 0.0 and (share > 0.5 or self._is_rare):
                    hurry = clear = 0.0  # it is the price that has to rise
                elif share < 0.5:  # otherwise the rate answers so weakly that any hurry helps
                    clear -= _CHANCE_SIGNIFICANCE
            if (urged := clear * (before if before < _LOG_CAP else _LOG_CAP) / 4) > hurry:
                hurry = min(urged, _MAX_HURRY)
        step = _STEP * (min(hurry, _RARE_HURRY) if self._is_rare else hurry)
        step, size = step if step > self._step else self._step, math.sqrt(spread)
        move = step * shortfall / (size if size > aim else aim)
        log = before - self._credit + (max(move, -_RARE_DROP) if self._is_rare else move)
        if log < 0.0:
            self.log, self._credit = 0.0, -log if -log < self._most_credit else self._most_credit
        else:
            self.log, self._credit = log if log < self._log_cap else self._log_cap, 0.0
        if self._was_capped or log > self._log_cap - _NEAR_CAP:
            # Chance brings a weight to the cap near the limit too, and should not start all over.
            is_capped = self.at_cap and (self._is_old or trend > _HOPELESS_SHORTFALL * aim)
            self._was_capped = is_capped or (self._was_capped and log > _HURRY_ABOVE_LOG)
            self.back_in_reach = self._was_capped and self.in_surplus and significance > 2
        return pull * (self.log - before)

    def _set_pace(self, margin: float, is_rare: bool) -> None:
        self._margin, self._is_rare, rarity = margin, is_rare, self._rarity if is_rare else 1.0
        self._trend_states, self._power_states = TREND_STATES * rarity, _POWER_STATES * rarity
        self._memory = max(self._trend_states * self._crowd, self._least_memory)
        # Where a margin costs little, so does a jittering weight, which evens the rate out sooner.
        boost = 1 + _BOOST_PER_MARGIN * margin / self.owed if margin and self.owed else 1.0
        least_hurry = self._crowd**-0.5 * min(boost, _MOST_BOOST)
        self._step = _STEP * least_hurry
        self._calm_after = math.inf if is_rare else max(STARTING_STATES / least_hurry, self._memory)


def shared_out(sum_rate: float, priorities: PerUser, min_rates: PerUser) -> PerUser:
    """Share a sum rate out by priority, with none below its minimum, or all short of it alike."""
    if sum_rate <= (owed := sum(min_rates)):
        return tuple(least * sum_rate / max(owed, 1e-300) for least in min_rates)
    users, level = list(zip(priorities, min_rates, strict=True)), math.inf
    while True:  # each round holds more users at their minimums
        held = sum(least for priority, least in users if level * priority < least)
        claims = sum(priority for priority, least in users if level * priority >= least)
        if not claims or (lower := (sum_rate - held) / claims) >= level:
            return tuple(max(least, level * priority) for priority, least in users)
        level = lower


def fair_rates(rates: PerUser, weights: PerUser, targets: Targets) -> PerUser:
    """Return what max-min owes, if rates can be traded for each other as the weights say."""
    priorities, min_rates = (
        tuple(map(mul, weights, each)) for each in (targets.priorities, targets.min_rates)
    )
    worth = shared_out(math.fsum(map(mul, weights, rates)), priorities, min_rates)
    return tuple(map(truediv, worth, weights))
