"""The multipliers, learnt online: a price for power and a weight for each user's rate.

docs/method.md gives the rules and the reasons for them.
"""

import copy
import math

import numpy as np

from irsctl.control.checkpoint import REVIEW_STATES, Learnt, LearntPrice, LearntWeight
from irsctl.model.channel import USERS
from irsctl.model.plan import PerUser
from irsctl.solvers.powers import mean_power

# Keeps the guarantee true however a reader rounds when adding the powers up.
_ROUNDING_MARGIN = 1.0 - 1e-12
# A state that may empty the bucket leaves nothing for the next good one, so it gets only a part.
_PART_FOR_ONE_STATE = 0.25
# Saving more than this many peaks helps no more, and would hold power back for long.
_USEFUL_PEAKS = 50


class PowerBudget:
    """A token bucket: any n states spend at most (n + burst_states) * average watts.

    It starts empty, so the bound also holds across a restart.
    """

    def __init__(self, average_w: float, peak_w: float, burst_states: int) -> None:
        self._income = average_w * _ROUNDING_MARGIN
        self._capacity = burst_states * self._income
        self._saved = 0.0
        self.peak_w = min(
            peak_w * _ROUNDING_MARGIN, self._income + _PART_FOR_ONE_STATE * self._capacity
        )
        """The most that a state can get, with the bucket full."""
        self._useful_w = min(self._capacity, _USEFUL_PEAKS * self.peak_w)

    @property
    def limit_w(self) -> float:
        """The most that the next state may spend."""
        return min(self.peak_w, self._saved + self._income)

    @property
    def fill(self) -> float:
        """The savings, from 0 for none to 1 for as much as is useful."""
        return min(self._saved / self._useful_w, 1.0) if self._useful_w else 0.5

    def inherit(self, old: "PowerBudget") -> None:
        """Take over the savings of the budget that this one replaces, as far as they fit."""
        self._saved = min(old._saved, self._capacity)

    def spend(self, power_w: float) -> None:
        self._saved = min(max(self._saved + self._income - power_w, 0.0), self._capacity)


_PRICE_STEP = 0.01
_FILL_GAIN = 0.05
_REVIEW_FACTOR = 2.0
_LOWEST_PRICE, _HIGHEST_PRICE = 1e-280, 1e280

_WEIGHT_STEP = 0.005
_LOG_WEIGHT_CAP = math.log(1000.0)
_STARTING_STATES = 1000
_TREND_STATES = 200
_MAX_HURRY = 20.0
# Hurrying at lower weights would chase slow fading instead of averaging over it.
_HURRY_ABOVE_LOG_WEIGHT = math.log(10.0)
_SPARE_LOG_WEIGHT = 0.5
_CREDIT_BLOCKS, _MOST_CREDIT = 4, 3.0


class PowerPrice:
    """lambda ln 2, in nats per watt: steered so that the states want the average power."""

    def __init__(self, average_w: float, peak_w: float, *, noma: bool) -> None:
        self.value = _LOWEST_PRICE
        self._average_w, self._peak_w, self._noma = average_w, peak_w, noma
        # The higher the peak, the more single states vary, and the less each should count.
        self._step = _PRICE_STEP / math.sqrt(max(peak_w / average_w / 2, 1.0))
        self._gains = np.zeros((REVIEW_STATES, USERS))
        self._states = 0

    def scale(self, log_factor: float) -> None:
        self.value = min(max(self.value * math.exp(log_factor), _LOWEST_PRICE), _HIGHEST_PRICE)

    def update(self, wanted_w: float, fill: float, gain: PerUser, weights: PerUser) -> None:
        """Learn from one state: the power it wanted, the bucket's fill, and its gains per watt."""
        excess = wanted_w / self._average_w - 1.0
        self.scale(self._step * (excess + _FILL_GAIN * (0.5 - fill)))
        self._gains[self._states % REVIEW_STATES] = gain
        self._states += 1
        if self._states % REVIEW_STATES == 0 or self._states.bit_count() == 1:
            self._review(weights)

    def copy(self) -> "PowerPrice":
        other = copy.copy(self)
        other._gains = self._gains.copy()
        return other

    def learnt(self) -> LearntPrice:
        gains = self._gains[: self._states].tolist()
        return LearntPrice(value=self.value, states=self._states, gains=gains)

    def resume(self, learnt: LearntPrice) -> None:
        self.value, self._states = learnt.value, learnt.states
        self._gains[: len(learnt.gains)] = np.reshape(learnt.gains, (-1, USERS))

    def adapt(self, old_average_w: float, weights: PerUser) -> None:
        """Move a price that was learnt under other targets to about where it now belongs."""
        if self._states:
            self.scale(math.log(old_average_w / self._average_w))
            self._review(weights)

    def _review(self, weights: PerUser) -> None:
        """Jump to the price that suits the recent states, if small steps have left it far off."""
        gains = self._gains[: self._states]

        def overspends(price: float) -> bool:
            wanted = mean_power(gains, self._noma, weights[0], weights[1], price, self._peak_w)
            return wanted > self._average_w

        if overspends(self.value * _REVIEW_FACTOR):
            low, high = self.value, _HIGHEST_PRICE
        elif not overspends(self.value / _REVIEW_FACTOR):
            low, high = _LOWEST_PRICE, self.value
        else:
            return
        while high > 1.01 * low:
            middle = math.sqrt(low) * math.sqrt(high)
            low, high = (middle, high) if overspends(middle) else (low, middle)
        self.value = low


class RateWeight:
    """One user's w = 1 + delta, steered so that the user gets its minimum rate."""

    def __init__(self, min_rate: float, block_states: int) -> None:
        self.log = 0.0
        # A block that favours the user gives far more than its minimum, which counts for later.
        self._most_credit = min(_CREDIT_BLOCKS * _WEIGHT_STEP * (block_states - 1), _MOST_CREDIT)
        self._credit = 0.0
        self._min_rate = min_rate
        self._trend = 0.0  # recent mean of the shortfall
        self._spread = min_rate**2  # and of its square
        self._states = 0
        self._was_capped = False
        self.back_in_reach = False

    @property
    def at_cap(self) -> bool:
        return self.log > _LOG_WEIGHT_CAP - 0.5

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
        )

    def resume(self, learnt: LearntWeight) -> None:
        self.log, self._credit, self._states = learnt.log, learnt.credit, learnt.states
        self._trend, self._spread = learnt.trend, learnt.spread
        self._was_capped = learnt.was_capped

    def update(self, rate: float) -> None:
        """Learn from one state's rate, in bit/s/Hz."""
        if self._min_rate == 0.0:
            return
        shortfall = self._min_rate - rate
        self._states += 1
        self._trend += (shortfall - self._trend) / _TREND_STATES
        self._spread += (shortfall**2 - self._spread) / _TREND_STATES
        # The trend's squared t statistic, which chance alone keeps near 1.
        significance = 2 * _TREND_STATES * self._trend**2 / max(self._spread, 1e-300)
        hurry = _STARTING_STATES / (self._states + _STARTING_STATES / 10)
        if self.log > _HURRY_ABOVE_LOG_WEIGHT:
            hurry = max(hurry, significance * self.log / 4)
        step = _WEIGHT_STEP * min(max(hurry, 1.0), _MAX_HURRY)
        change = step * shortfall / max(self._min_rate, math.sqrt(self._spread))
        level = self.log - self._credit + change
        self.log = min(max(level, 0.0), _LOG_WEIGHT_CAP)
        self._credit = min(max(-level, 0.0), self._most_credit)
        self._was_capped = self.at_cap or (self._was_capped and self.log > _HURRY_ABOVE_LOG_WEIGHT)
        self.back_in_reach = self._was_capped and self.in_surplus and significance > 2


class Multipliers:
    def __init__(
        self, average_w: float, peak_w: float, min_rates: PerUser, block_states: int, *, noma: bool
    ) -> None:
        self._block_states = block_states
        self._average_w, self._peak_w = average_w, peak_w
        self._min_rates, self._noma = min_rates, noma
        self._start_over()

    def _start_over(self) -> None:
        self.price = PowerPrice(self._average_w, self._peak_w, noma=self._noma)
        self.weights: PerUser = (1.0, 1.0)
        self._users = [RateWeight(rate, self._block_states) for rate in self._min_rates]

    @property
    def at_cap(self) -> tuple[bool, ...]:
        return tuple(user.at_cap for user in self._users)

    def copy(self) -> "Multipliers":
        """Return multipliers that learn by themselves from here on. `deepcopy` is too slow."""
        other = copy.copy(self)
        other.price, other._users = self.price.copy(), [copy.copy(user) for user in self._users]
        return other

    def learnt(self) -> Learnt:
        first, second = self._users
        return Learnt(
            average_w=self._average_w,
            peak_w=self._peak_w,
            price=self.price.learnt(),
            users=(first.learnt(), second.learnt()),
        )

    def resume(self, learnt: Learnt) -> None:
        """Carry on exactly, or, if the targets have changed, take `learnt` as a first guess."""
        self._start_over()
        old = learnt.average_w, learnt.peak_w, *(user.min_rate for user in learnt.users)
        unchanged = old == (self._average_w, self._peak_w, *self._min_rates)
        if not unchanged and any(user.was_capped for user in learnt.users):
            return  # wound up by a minimum that was out of reach
        for user, past, min_rate in zip(self._users, learnt.users, self._min_rates, strict=True):
            if unchanged:
                user.resume(past)
            elif min_rate > 0.0:  # without a minimum, nothing would bring the weight down
                user.log = past.log
        self.weights = tuple(math.exp(user.log) for user in self._users)
        self.price.resume(learnt.price)
        if not unchanged:
            self.price.adapt(learnt.average_w, self.weights)

    def update(self, rate: PerUser, gain: PerUser, wanted_w: float, fill: float) -> None:
        first, second = self._users
        first.update(rate[0])
        second.update(rate[1])
        if first.back_in_reach or second.back_in_reach:
            self._start_over()  # quicker than unwinding from the cap
            return
        common = min(first.log, second.log) - _SPARE_LOG_WEIGHT
        if common > 0.0 and first.in_surplus and second.in_surplus:
            # Dividing all multipliers alike changes no decision, and undoes an outage's wind-up.
            first.log -= common
            second.log -= common
            self.price.scale(-common)
        self.weights = math.exp(first.log), math.exp(second.log)
        self.price.update(wanted_w, fill, gain, self.weights)
