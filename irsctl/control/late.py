"""A testbed for simulated time, on which each decision takes effect a fixed delay after its CSI."""

from collections.abc import Callable
from typing import Any

from irsctl.control.loop import IdealTestbed
from irsctl.model.channel import Channel, Patterns
from irsctl.model.plan import Plan


class LateTestbed(IdealTestbed):
    """Given `held`, the surface ignores the plans, and shows the pattern (N,) that this returns."""

    def __init__(self, delay_ms: float, held: Callable[[], Patterns] | None = None) -> None:
        self._delay_ns, self._held = round(delay_ms * 1e6), held

    def show(self, channel: Channel, plan: Plan) -> tuple[None, Any]:
        self.in_force_ns = channel.time_ns + self._delay_ns
        return None, self._held() if self._held else None
