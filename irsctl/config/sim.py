"""The `[sim]` table. Each description says what its key allows."""

import cmath
import math
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, field_validator

from irsctl.config.table import Conflict, Table

_Metres = Annotated[float, Field(ge=-1e5, le=1e5)]
_Position = Annotated[list[_Metres], Field(min_length=2, max_length=2)]
_Loss = Annotated[float, Field(ge=0, le=300)]
_Exponent = Annotated[float, Field(ge=0, le=10, description="a number from 0 to 10")]
_POSITION = "[x, y] in metres, each within 100000 of 0"
_Chance = Annotated[float, Field(ge=0, le=1, description="a number from 0 to 1")]
_SURFACE_AT = 70.0
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def positions_near_surface(users: int) -> list[list[float]]:
    """Return places 3 to 5 m from the default surface, each in another direction from it.

    A user's place does not depend on how many follow.
    """
    offsets = (cmath.rect(3 + k % 3, math.pi / 4 + k * _GOLDEN_ANGLE) for k in range(users))
    return [[round(_SURFACE_AT + offset.real, 1), round(offset.imag, 1)] for offset in offsets]


class FaultsTable(Table):
    """The `[sim.faults]` table: mostly the chance that a message meets each fault."""

    lost: _Chance = 0
    corrupted: _Chance = 0
    split: _Chance = 0
    late: _Chance = 0
    duplicated: _Chance = 0
    stalled: _Chance = 0
    rebooted: _Chance = 0
    unplugged: _Chance = 0
    duration_ms: float = Field(default=500, ge=0, le=1e6, description="a number from 0 to 1000000")
    slow_boot_ms: float = Field(default=0, ge=0, le=1e6, description="a number from 0 to 1000000")

    def chances(self) -> dict[str, float]:
        return self.model_dump(exclude={"duration_ms", "slow_boot_ms"}, exclude_defaults=True)


def _in_front(place: list[float]) -> list[float]:
    if max(map(abs, place[:2])) > 90 or not 0 < place[2] <= 1e5:
        raise ValueError("not in front of the surface")
    return place


_Place = Annotated[list[float], Field(min_length=3, max_length=3), AfterValidator(_in_front)]
_PLACE = "[azimuth, elevation, metres], with angles from -90 to 90 and a distance above 0"
_Level = Annotated[float, Field(ge=-200, le=100, description="a number from -200 to 100, in dB")]


class SceneTable(Table):
    """The `[sim.scene]` table: the still room that a simulated meter reads."""

    transmitter: _Place = Field(default=[-30, 0, 3], description=_PLACE)
    receivers: list[_Place] = Field(default=[], description=f"a list, for each user, of {_PLACE}")
    direct_db: _Level = -25
    echoes: int = Field(default=2, ge=0, le=100, description="a whole number from 0 to 100")
    echo_db: _Level = -8
    scatter_db: _Level = -15


_DBM = "a number from -200 to 100, in dBm"
_Limit = Annotated[float | None, Field(ge=-200, le=100, description=_DBM)]
_Span = Annotated[int, Field(ge=1, le=100, description="a whole number from 1 to 100")]


class ReadingsTable(Table):
    """The `[sim.readings]` table: what the receivers do to the readings of probes."""

    late: int = Field(default=0, ge=0, le=100, description="a whole number from 0 to 100")
    constant: bool = Field(default=False, description="true or false")
    missing: _Chance = 0
    sentinel: _Chance = 0
    sentinel_dbm: float = Field(default=0, ge=-200, le=100, description=_DBM)
    jump: _Chance = 0
    jump_db: _Level = 10
    step_after: int | None = Field(default=None, ge=0, description="a whole number, 0 or more")
    step_db: _Level = 6
    whole_db: bool = Field(default=False, description="true or false")
    noise_floor_dbm: _Limit = None
    least_dbm: _Limit = None
    most_dbm: _Limit = None
    random_phase: bool = Field(default=False, description="true or false")
    timing_samples: float = Field(default=0, ge=0, le=100, description="a number from 0 to 100")
    running_mean: float = Field(default=0, ge=0, le=0.99, description="a number from 0 to 0.99")
    mean_of: _Span = 1
    refresh_every: _Span = 1
    stuck_after: int | None = Field(default=None, ge=1, description="a whole number, 1 or more")
    blank_after: int | None = Field(default=None, ge=0, description="a whole number, 0 or more")
    drift_db: _Level = 0
    blocked_for: int = Field(default=0, ge=0, description="a whole number, 0 or more")
    blocked_db: _Loss = Field(default=10, description="a number from 0 to 300")
    unsigned: bool = Field(default=False, description="true or false")


class SimTable(Table):
    """Defaults are the setting of Guo et al., with the base station at (0, 0)."""

    wire_time: bool = Field(default=True, description="true or false")
    rate_hz: float = Field(default=200, ge=0.1, le=1e5, description="a number from 0.1 to 100000")
    seed: int = Field(default=0, ge=0, description="a whole number, 0 or more")
    faults: FaultsTable = FaultsTable()
    scene: SceneTable = SceneTable()
    readings: ReadingsTable = ReadingsTable()

    surface_position: _Position = Field(default=[70, 0], description=_POSITION)
    user_positions: list[_Position] = Field(
        default=[[80, 10], [105, 20]],
        min_length=1,
        description=f"a list with a position for each user, {_POSITION}",
    )
    loss_at_1m_db: _Loss = Field(default=30, description="a number from 0 to 300")
    exponent_direct: _Exponent = 3.5
    exponent_to_surface: _Exponent = 2.2
    exponent_from_surface: _Exponent = 2.8
    rician_db: float = Field(default=3, ge=-100, le=100, description="a number from -100 to 100")

    bandwidth_mhz: float = Field(default=20, gt=0, le=1e5, description="above 0 and up to 100000")
    delay_spread_ns: float = Field(
        default=50, ge=0, le=1e6, description="a number from 0 to 1000000"
    )
    taps: int = Field(default=8, ge=2, le=32, description="a whole number from 2 to 32")

    doppler_hz: float | None = Field(
        default=None, ge=0, le=1e5, description="a number from 0 to 100000"
    )
    blockage_db: _Loss | list[_Loss] = Field(
        default=0, description="a number from 0 to 300, or a list of them, one per user"
    )
    blocked_fraction: float = Field(default=1, ge=0, le=1, description="a number from 0 to 1")
    blockage_period_s: float = Field(default=10, gt=0, description="a number above 0")
    estimation_error_db: float | None = Field(
        default=None, ge=-200, le=40, description="a number from -200 to 40"
    )
    probe_noise_db: float = Field(default=0.1, ge=0, le=20, description="a number from 0 to 20")
    probe_drift_deg: float = Field(default=0, ge=0, le=360, description="a number from 0 to 360")

    @field_validator("user_positions", mode="before")
    @classmethod
    def _one_position_needs_no_list(cls, given: Any) -> Any:
        is_bare = isinstance(given, list) and given and not isinstance(given[0], list)
        return [given] if is_bare else given

    def for_users(self, users: int) -> Self:
        """Return the table with a position for each user, or raise Conflict."""
        for key in "user_positions", "blockage_db":
            given = getattr(self, key)
            if key in self.model_fields_set and isinstance(given, list) and len(given) != users:
                raise Conflict(key, given, f"one for each user; system.users is {users}")
        if len(self.user_positions) == users:
            return self
        # They still count as left out, so that a copy for another number of users gets its own.
        keys = dict(self) | {"user_positions": positions_near_surface(users)}
        return self.model_construct(self.model_fields_set, **keys)
