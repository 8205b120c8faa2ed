"""The one loop, which the daemon, replay, what-if, the studies and Python programs all drive.

measurement -> Estimator -> Channel -> Controller -> Plan -> Testbed -> what was applied
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any, Generic, Protocol, TypeVar

from irsctl.control.controller import Controller
from irsctl.estimation.estimator import Estimator
from irsctl.model.channel import Channel, Patterns
from irsctl.model.plan import Decision, Plan, Scheme, SurfaceState, Users

Measurement = TypeVar("Measurement")


class Testbed(Protocol):
    """The surface and the transmitter: real ones, recorded ones or ideal ones.

    Attributes:
        in_force_ns: the Unix time at which the last decision took effect; 0 if unknown.
    """

    in_force_ns: int

    def show(self, channel: Channel, plan: Plan) -> tuple[SurfaceState | None, Patterns | None]:
        """Put a plan's first slot on the surface.

        Returns what is known of the surface and, if it did not follow, the pattern that it holds.
        """

    def serve(self, decision: Decision, plan: Plan) -> Users:
        """Put a decision into effect; return the users whose slots could not be shown."""


class IdealTestbed:
    """Applies every plan as it is, and has no surface to confirm it."""

    in_force_ns = 0

    def show(self, channel: Channel, plan: Plan) -> tuple[None, None]:
        return None, None

    def serve(self, decision: Decision, plan: Plan) -> Users:
        return ()


class LateTestbed(IdealTestbed):
    """For simulated time: each decision takes effect a fixed delay after its CSI.

    Given `held`, the surface ignores the plans, and shows the pattern (N,) that this returns.
    """

    def __init__(self, delay_ms: float, held: Callable[[], Patterns] | None = None) -> None:
        self._delay_ns, self._held = round(delay_ms * 1e6), held

    def show(self, channel: Channel, plan: Plan) -> tuple[None, Any]:
        self.in_force_ns = channel.time_ns + self._delay_ns
        return None, self._held() if self._held else None


class Reviewer(Protocol):
    """Learns from a decision once it is out, and so adds nothing to its latency."""

    def review(self, channel: Channel, plan: Plan, in_force_ns: int) -> None: ...


class Loop(Generic[Measurement]):
    """`learning` is held while the controller commits, for other threads that read it."""

    def __init__(
        self,
        scheme: Scheme,
        estimator: Estimator[Measurement],
        controller: Controller,
        testbed: Testbed,
        learning: AbstractContextManager[object] | None = None,
        reviewers: Sequence[Reviewer] = (),
    ) -> None:
        self.estimator, self.controller, self._reviewers = estimator, controller, reviewers
        self._scheme, self._testbed, self._learning = scheme, testbed, learning

    def take(self, measurement: Measurement, search_steps: int | None = None) -> Decision | None:
        """Take in a measurement, and decide if it completes a channel."""
        channel = self.estimator.update(measurement)
        return None if channel is None else self.decide(channel, search_steps)

    def decide(self, channel: Channel, search_steps: int | None = None) -> Decision:
        """Decide for a channel. `search_steps` is as for `Controller.propose`."""
        controller, testbed = self.controller, self._testbed
        plan = controller.propose(channel, search_steps)
        surface, held = testbed.show(channel, plan)
        if held is not None:
            plan = controller.plan_for(channel, held, plan)
        decision = plan.decision(channel.seq, self._scheme, surface)
        if missed := testbed.serve(decision, plan):
            plan = plan.without(missed)
        if self._learning is None:  # entering even an empty context costs a little
            controller.commit(plan)
        else:
            with self._learning:
                controller.commit(plan)
        for reviewer in self._reviewers:
            reviewer.review(channel, plan, testbed.in_force_ns)
        return decision
