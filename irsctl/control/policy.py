"""What sets each state's objective, and the policy under which every state stands alone."""

from typing import NamedTuple, Protocol

from irsctl.control.checkpoint import Learnt
from irsctl.model.plan import ROUNDING_MARGIN, Allocation, Objective, PerUser, Radio


class Targets(NamedTuple):
    """What the users and the transmitter are owed. Powers are in watts, rates in bit/s/Hz."""

    noma: bool
    max_min: bool
    priorities: PerUser
    min_rates: PerUser
    average_w: float
    peak_w: float
    burst_states: int
    tdma: bool = False
    wide: bool = False
    radio: Radio = Radio()


class Policy(Protocol):
    """
    Attributes:
        rations: whether the next state's powers are to be found anew, under `rationed`.
    """

    rations: bool

    def rationed(self, planned: Allocation) -> Objective:
        """Return the objective for a state's powers, now that its gains are known."""

    @property
    def objective(self) -> Objective:
        """For the next state."""

    @property
    def lasting_objective(self) -> Objective:
        """For a pattern that is held over many states, and so must not suit a passing shortage."""

    @property
    def at_best_effort(self) -> tuple[bool, ...]:
        """Per user, whether nothing more can be done for its minimum rate."""

    @property
    def trades_states(self) -> bool:
        """Whether a minimum rate is now being met by favouring one user, then another."""

    def learn(self, applied: Allocation) -> None:
        """Take in what a state spent and gave."""

    def copy(self) -> "Policy":
        """Return a policy that learns by itself from here on."""

    def retarget(self, targets: Targets) -> None: ...

    def learnt(self) -> Learnt | None: ...

    def resume(self, learnt: Learnt) -> None:
        """Carry on from an earlier run."""


class PerStatePolicy:
    """Each decision meets the average power and the minimum rates by itself. Nothing is learnt."""

    trades_states = rations = False

    def __init__(self, targets: Targets) -> None:
        self.retarget(targets)
        self.at_best_effort = (True,) * len(targets.min_rates)

    def retarget(self, targets: Targets) -> None:
        noma, max_min, priorities, min_rates, average_w, *_ = targets
        power_w = average_w * ROUNDING_MARGIN
        self.objective = Objective(
            noma, priorities, 0.0, power_w, min_rates, max_min, targets.tdma, targets.radio
        )
        self.lasting_objective = self.objective

    def rationed(self, planned: Allocation) -> Objective:
        return self.objective

    def learn(self, applied: Allocation) -> None:
        pass

    def copy(self) -> "PerStatePolicy":
        return self

    def learnt(self) -> None:
        return None

    def resume(self, learnt: Learnt) -> None:
        pass
