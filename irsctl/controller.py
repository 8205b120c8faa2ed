"""The controller as Python programs use it."""

import time
import warnings

from numpy.typing import ArrayLike

from irsctl.assembly import make_ideal_loop
from irsctl.config import ConfigSource, load_config
from irsctl.config.advice import advice_on, slot_over_peak, slots_may_pass_the_peak
from irsctl.control.loop import IdealTestbed
from irsctl.model.channel import LONGEST_DELAY_NS, Channel, join_csi, make
from irsctl.model.plan import Decision, Plan, Users


class _Timed(IdealTestbed):
    """Takes a decision to be in force as soon as it is made."""

    def serve(self, decision: Decision, plan: Plan) -> Users:
        self.in_force_ns = time.time_ns()
        return ()


class Controller:
    """Turns one fading state after another into decisions, and learns its multipliers from them.

    Args:
        config: a TOML file, or a mapping of the same tables; [system], [surface] and
            `csi.predict_ms` are used.

    Creating one compiles the kernels or loads them from the cache; nothing compiles later. It
    gives a RuntimeWarning for each setting that cannot apply, and one for the first TDMA slot that
    exceeds the peak power.
    """

    def __init__(self, config: ConfigSource) -> None:
        config = load_config(config)
        for advice in advice_on(config, "controller"):
            warnings.warn(str(advice), RuntimeWarning, stacklevel=2)
        self._minds_slots = slots_may_pass_the_peak(config.system)
        self._peak_w = config.system.peak_power_w
        self._size, self._axes = config.size, len(config.size.state)
        self._predict_ms = config.csi.predict_ms
        self._loop = make_ideal_loop(config, _Timed() if self._predict_ms == "auto" else None)

    def decide(self, h: ArrayLike, cascaded: ArrayLike, *, time_ns: int | None = None) -> Decision:
        """Decide the next state, taking it that the surface will hold the patterns chosen.

        Args:
            h: direct channels, shape (K,), linear amplitude gains.
            cascaded: channels via each element, shape (K, N), linear amplitude gains.
            time_ns: when they were measured, which `csi.predict_ms` needs. Any clock will do,
                but "auto" measures the delay against `time.time_ns()`.

        With `system.subcarriers` = F above 1, the shapes are (K, F) and (K, F, N). For one user,
        the first axis may be left out.
        """
        csi = join_csi(h, cascaded, self._size)
        if csi.ndim != self._axes:
            expected = f"expected one state, shape {self._size.links}"
            raise ValueError(f"h has shape {csi.shape[:-1]}; {expected}")
        loop = self._loop
        if time_ns is None and not self._predict_ms:
            decision = loop.decide(make(Channel, (csi, loop.controller.states, 0, None, None, 0)))
        else:
            channel = Channel(csi, loop.controller.states, self._checked(time_ns))
            decision = loop.decide(loop.estimator.update(channel) or channel)
        if self._minds_slots and 1.0 not in decision.share:
            self._mind_slots(decision)
        return decision

    def _mind_slots(self, decision: Decision) -> None:
        if advice := slot_over_peak(decision.power_w, decision.share, self._peak_w):
            self._minds_slots = False
            warnings.warn(str(advice), RuntimeWarning, stacklevel=3)

    def _checked(self, time_ns: int | None) -> int:
        if time_ns is None:
            raise ValueError("csi.predict_ms needs the time of each state: give time_ns")
        if not (0 <= time_ns < 1 << 63):
            raise ValueError(f"time_ns is {time_ns}; expected nanoseconds, 0 or more")
        if self._predict_ms == "auto" and not 0 <= time.time_ns() - time_ns <= LONGEST_DELAY_NS:
            raise ValueError(
                f'time_ns is {time_ns}; csi.predict_ms = "auto" measures the delay, so it '
                "expects a Unix time within the last 10 s"
            )
        return int(time_ns)
