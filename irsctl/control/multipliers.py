"""The policy for average constraints: a price for power and a weight for each user, learnt online.

docs/method.md gives the rules and the reasons for them. What runs for every state compares by hand,
as a call of `min` or `max` costs as much as several lines of arithmetic.
"""

import copy
import math
from collections import deque
from collections.abc import Callable

import numpy as np

from irsctl.control.checkpoint import REVIEW_STATES, Learnt, LearntPrice
from irsctl.control.policy import Targets
from irsctl.control.weights import STARTING_STATES, TREND_STATES, RateWeight, fair_rates, shared_out
from irsctl.model.channel import Real, make
from irsctl.model.plan import ROUNDING_MARGIN, Allocation, Objective, PerUser
from irsctl.solvers.allocation import mean_power

# A state that may empty the bucket leaves nothing for the next good one, so it gets only a part.
_PART_FOR_ONE_STATE = 0.25
# Saving more than this many peaks helps no more, and would hold power back for long.
_USEFUL_PEAKS = 50
# At very low SNR the bucket itself is the limit, and savings are worth less as it fills. This
# shape is fitted to the best policy, found by dynamic programming.
_DISCOUNT, _DISCOUNT_POWER, _BEST_FILL = 0.6, 5, 0.48
_LEAST_RATIONED_STATES, _RATIONED_STEP, _LOW_FILL = 50, 0.0007, 0.1

_PRICE_STEP = 0.01
_FILL_GAIN = 0.05
_REVIEW_FACTOR = 2.0
_LOWEST_PRICE, _HIGHEST_PRICE = 1e-280, 1e280

_SPARE_LOG_WEIGHT, _BINDING_LOG_WEIGHT = 0.5, 0.02
_AIM_STATES = 16


class PowerBudget:
    """A token bucket: any n states spend at most (n + burst_states) * average watts.

    It starts empty, so the bound also holds across a restart.
    """

    def __init__(self, average_w: float, peak_w: float, burst_states: int) -> None:
        self._income = average_w * ROUNDING_MARGIN
        self._capacity = burst_states * self._income
        self._saved = 0.0
        self.peak_w = min(
            peak_w * ROUNDING_MARGIN, self._income + _PART_FOR_ONE_STATE * self._capacity
        )
        """The most that a state can get, with the bucket full."""
        self._useful_w = min(self._capacity, _USEFUL_PEAKS * self.peak_w)
        self._true_peak_w = peak_w * ROUNDING_MARGIN
        self.is_small = self.peak_w < self._true_peak_w and burst_states >= _LEAST_RATIONED_STATES

    @property
    def limit_w(self) -> float:
        """The most that the next state may spend."""
        at_hand = self._saved + self._income
        return at_hand if at_hand < self.peak_w else self.peak_w

    @property
    def fill(self) -> float:
        """The savings, from 0 for none to 1 for as much as is useful."""
        if self._saved < self._useful_w:
            return self._saved / self._useful_w
        return 1.0 if self._useful_w else 0.5

    def ration(self, worth: Callable[[float], float]) -> float:
        """Return the watts to spend, given what one more is `worth` then, over its price."""
        at_hand = self._saved + self._income
        low, high = 0.0, min(at_hand, self._true_peak_w)
        for _ in range(12):
            middle = (low + high) / 2
            fill = min((at_hand - middle) / self._capacity, 1.0)
            is_worth_it = worth(middle) > 1 - _DISCOUNT * fill**_DISCOUNT_POWER
            low, high = (middle, high) if is_worth_it else (low, middle)
        return low

    def inherit(self, old: "PowerBudget") -> None:
        """Take over the savings of the budget that this one replaces, as far as they fit."""
        self._saved = min(old._saved, self._capacity)

    def spend(self, power_w: float) -> None:
        saved = self._saved + self._income - power_w
        self._saved = 0.0 if saved < 0.0 else saved if saved < self._capacity else self._capacity


class PowerPrice:
    """lambda ln 2, in nats per watt: steered so that the states want the average power."""

    def __init__(self, targets: Targets, peak_w: float) -> None:
        self.value, self._average_w = _LOWEST_PRICE, targets.average_w
        self._objective = Objective(
            targets.noma, (), 0.0, peak_w, (), False, targets.tdma, targets.radio
        )
        # The higher the peak, the more single states vary, and the less each should count.
        self._step = _PRICE_STEP / math.sqrt(max(peak_w / targets.average_w / 2, 1.0))
        self._gains: deque[PerUser | Real] = deque(maxlen=REVIEW_STATES)
        self.states = 0

    def scale(self, log_factor: float) -> None:
        self.value = value = self.value * math.exp(log_factor)
        if not _LOWEST_PRICE <= value <= _HIGHEST_PRICE:
            self.value = min(max(value, _LOWEST_PRICE), _HIGHEST_PRICE)

    def follow(self, wanted_w: float, fill: float) -> None:
        """Learn from the power that a state wanted, and the bucket's fill."""
        self.scale(self._step * (wanted_w / self._average_w - 1.0 + _FILL_GAIN * (0.5 - fill)))

    def note(self, gain: PerUser | Real, weights: PerUser) -> None:
        """Keep a state's gains per watt, and now and then review the price."""
        self._gains.append(gain)
        self.states += 1
        if self.states % REVIEW_STATES == 0 or self.states.bit_count() == 1:
            self._review(weights)

    def copy(self) -> "PowerPrice":
        other = copy.copy(self)
        other._gains = self._gains.copy()
        return other

    def learnt(self) -> LearntPrice:
        """A wide band's gains are too many to store, and so are left out."""
        ring = [list(gain) for gain in self._ring() if isinstance(gain, tuple)]
        return LearntPrice(value=self.value, states=self.states, gains=ring)

    def resume(self, learnt: LearntPrice) -> None:
        self.value, self.states = learnt.value, learnt.states
        self._gains.extend(map(tuple, learnt.gains))
        self._gains.rotate(-self.states)

    def _ring(self) -> deque[PerUser | Real]:
        """Return the recent gains, each at its number modulo their count."""
        ring = self._gains.copy()
        ring.rotate(self.states)
        return ring

    def adapt(self, old_average_w: float, weights: PerUser) -> None:
        """Move a price that was learnt under other targets to about where it now belongs."""
        if self.states:
            self.scale(math.log(old_average_w / self._average_w))
            self._review(weights)

    def _review(self, weights: PerUser) -> None:
        """Jump to the price that suits the recent states, if small steps have left it far off."""
        if len(self._gains) < min(self.states, REVIEW_STATES):
            return
        gains = np.array(self._ring())

        def overspends(price: float) -> bool:
            wanted = mean_power(gains, self._objective._replace(weights=weights, price=price))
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


class AveragePolicy:
    """Meets the average power and the minimum rates over many states, within a `PowerBudget`.

    A recording's `version` leaves out the rules that it was made without.
    """

    def __init__(self, targets: Targets, block_states: int, version: int | None = None) -> None:
        self._targets, self._block_states, self._version = targets, block_states, version
        self._is_old = version is not None and version < 4
        # Rationing takes Shannon's rates with perfect SIC, and a band's mean gain says too little.
        radio = targets.radio
        self._can_ration = not (version == 1 or targets.wide or radio.mcs or radio.residual)
        self._budget = PowerBudget(targets.average_w, targets.peak_w, targets.burst_states)
        self._start_over()
        self._set_objective()

    @property
    def lasting_objective(self) -> Objective:
        return self.objective._replace(peak_w=self._budget.peak_w)

    @property
    def at_best_effort(self) -> tuple[bool, ...]:
        # Max-min shares a shortfall out, so that no weight need reach its cap.
        shared = self._targets.max_min and self._price.states > STARTING_STATES
        owed = zip(self._users, self._targets.min_rates, strict=True)
        shared = shared and any(user.owed < least * (1 - 1e-9) for user, least in owed)
        table = self._targets.radio.mcs  # a weight is slow to find out about a small excess
        top = table[-1][1] if table else math.inf
        return tuple(user.at_cap or shared or user.owed > top for user in self._users)

    @property
    def trades_states(self) -> bool:
        if self._targets.max_min:
            return len(self._users) > 1
        return len(self._users) > 1 and any(user.log > _BINDING_LOG_WEIGHT for user in self._users)

    def rationed(self, planned: Allocation) -> Objective:
        users, price = list(zip(self._weights, planned.gain, strict=True)), self._price.value

        def worth(power_w: float) -> float:
            return max(weight * gain / (1 + gain * power_w) for weight, gain in users) / price

        if power_w := self._budget.ration(worth):
            return self.objective._replace(price=0.99 * price * worth(power_w), peak_w=power_w)
        return self.objective._replace(price=_HIGHEST_PRICE)

    def learn(self, applied: Allocation) -> None:
        budget, users, targets = self._budget, self._users, self._targets
        value, power_w, _, rate, mean_gain, _, _, band, _, _ = applied
        gain = mean_gain if band is None else band.gain
        if targets.max_min:
            self._note_rates(rate)
        self._value += value
        if not self._price.states % _AIM_STATES and not self._is_old:
            self._set_aims()
        is_short = (
            budget.fill < _LOW_FILL if self.rations else self.objective.peak_w < budget.peak_w
        )
        spent_w = pull = 0.0
        all_raised, back_in_reach = True, False
        for user, bits, watts in zip(users, rate, power_w):  # noqa: B905, which costs time
            spent_w += watts  # `sum` rounds differently from Python 3.12 on
            pull += user.update(bits, watts, is_short)
            if user.log <= _SPARE_LOG_WEIGHT:
                all_raised = False
            elif user.back_in_reach:
                back_in_reach = True
        wanted_w = spent_w
        if is_short and not self.rations:
            wanted_w = mean_power(np.array([gain]), self.lasting_objective)
        if pull:
            self._price.scale(pull)
        budget.spend(spent_w)
        if back_in_reach and not targets.max_min:
            self._start_over()  # quicker than unwinding from the cap
        else:
            if all_raised or targets.max_min:
                self._divide_alike(min(user.log for user in users) - _SPARE_LOG_WEIGHT)
            self._set_weights()
            if self.rations:
                self._price.scale(_RATIONED_STEP * (_BEST_FILL - budget.fill))
            else:
                self._price.follow(wanted_w, budget.fill)
            self._price.note(gain, self._weights)
        self._set_objective()

    def copy(self) -> "AveragePolicy":
        other = copy.copy(self)  # `deepcopy` is too slow
        other._budget, other._price = copy.copy(self._budget), self._price.copy()
        other._users = [copy.copy(user) for user in self._users]
        return other

    def retarget(self, targets: Targets) -> None:
        learnt, old = self.learnt(), self._budget
        self._targets = targets
        self._budget = PowerBudget(targets.average_w, targets.peak_w, targets.burst_states)
        self._budget.inherit(old)
        self.resume(learnt)

    def learnt(self) -> Learnt:
        return Learnt(
            average_w=self._targets.average_w,
            peak_w=self._budget.peak_w,
            price=self._price.learnt(),
            users=[user.learnt() for user in self._users],
            sum_rate=self._sum_rate,
            rates=self._rates,
            value=self._value,
        )

    def resume(self, learnt: Learnt) -> None:
        """Carry on exactly, or, if the targets have changed, take `learnt` as a first guess.

        The budget is left as it is: an earlier run may have spent its savings after noting them.
        """
        self._start_over()
        targets = self._targets
        old = learnt.average_w, learnt.peak_w, *(user.min_rate for user in learnt.users)
        unchanged = old == (targets.average_w, self._budget.peak_w, *targets.min_rates)
        # Otherwise they were wound up by a minimum that was out of reach.
        if unchanged or not any(user.was_capped for user in learnt.users):
            for user, past, least in zip(self._users, learnt.users, targets.min_rates, strict=True):
                if unchanged:
                    user.resume(past)
                elif least > 0.0 or targets.max_min:  # or nothing would bring the weight down
                    user.log = past.log
            self._sum_rate, self._value = learnt.sum_rate, learnt.value
            even = shared_out(learnt.sum_rate, targets.priorities, targets.min_rates)
            self._rates = learnt.rates or even
            self._set_weights()
            self._price.resume(learnt.price)
            if not unchanged:
                self._price.adapt(learnt.average_w, self._weights)
        self._set_objective()

    def _start_over(self) -> None:
        targets, users = self._targets, range(len(self._targets.min_rates))
        self._users = [RateWeight(targets, k, self._block_states, self._version) for k in users]
        self._price = PowerPrice(targets, self._budget.peak_w)
        self._sum_rate, self._value, self._rates = 0.0, 0.0, (0.0,) * len(users)
        self._set_weights()

    def _note_rates(self, rate: PerUser) -> None:
        """Under max-min each user is owed its share of what all have lately been getting."""
        memory, targets = min(self._price.states + 1, TREND_STATES), self._targets
        if not self._is_old:
            pairs = zip(self._rates, rate, strict=True)
            self._rates = tuple([mean + (new - mean) / memory for mean, new in pairs])
            return
        self._sum_rate += (sum(rate) - self._sum_rate) / memory
        shares = shared_out(self._sum_rate, targets.priorities, targets.min_rates)
        for user, owed in zip(self._users, shares, strict=True):
            user.owed = owed

    def _set_aims(self) -> None:
        targets, weights = self._targets, self._weights
        owed = fair_rates(self._rates, weights, targets) if targets.max_min else targets.min_rates
        nats = self._value / TREND_STATES + self._price.value * targets.average_w
        level = self._price.value * self._budget.peak_w
        self._value *= 1 - _AIM_STATES / TREND_STATES
        for user, weight, rate in zip(self._users, weights, owed, strict=True):
            if rate or user.owed:
                user.aim_at(rate, nats / math.log(2) / weight, weight > level)

    def _divide_alike(self, log_factor: float) -> None:
        """This changes no decision. It undoes an outage's wind-up, or makes room under max-min."""
        if self._targets.max_min:
            due = log_factor > 0.0 or not any(user.at_cap for user in self._users)
        else:
            due = all(user.in_surplus for user in self._users)
        if due:
            for user in self._users:
                user.log -= log_factor
            self._price.scale(-log_factor)

    def _set_weights(self) -> None:
        self._weights = tuple([user.priority * math.exp(user.log) for user in self._users])

    def _set_objective(self) -> None:
        targets, price, limit_w = self._targets, self._price.value, self._budget.limit_w
        fields = targets.noma, self._weights, price, limit_w, (), False, targets.tdma, targets.radio
        self.objective = make(Objective, fields)
        self.rations = (
            self._budget.is_small
            and self._can_ration
            and max(self._weights) > price * self._budget.peak_w
            and self._price.states > 0
        )
