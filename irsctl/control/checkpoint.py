"""What one run hands to the next. Users' state files and recordings hold these keys."""

from typing import Annotated, Self

from pydantic import BaseModel, ConfigDict, Field, model_validator

REVIEW_STATES = 256

Count = Annotated[int, Field(ge=0, lt=1 << 63)]
_Size = Annotated[float, Field(ge=0, le=1e250)]
_Watts = Annotated[float, Field(ge=1e-14, le=1e8)]


class Stored(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class LearntPrice(Stored):
    """`gains` is a ring of the last of `states` states' gains per watt; empty for a wide band."""

    value: float = Field(ge=1e-280, le=1e280)
    states: Count
    gains: list[list[_Size]]

    @model_validator(mode="after")
    def _has_all_gains(self) -> Self:
        if len(self.gains) not in (0, min(self.states, REVIEW_STATES)):
            raise ValueError("the gains do not match their count")
        return self


class LearntWeight(Stored):
    min_rate: float = Field(ge=0, le=1e6)
    log: float = Field(ge=0, le=60)
    credit: _Size
    trend: float = Field(ge=-1e9, le=1e9)
    spread: _Size
    states: Count
    was_capped: bool
    owed: _Size | None = None
    margin: _Size = 0.0
    power_share: _Size = 0.0
    is_rare: bool = False


class Learnt(Stored):
    """The multipliers, with the targets under which they were learnt."""

    average_w: _Watts
    peak_w: _Watts
    price: LearntPrice
    users: list[LearntWeight]
    sum_rate: _Size = 0.0  # under max-min, the recent mean, before there were `rates`
    rates: tuple[_Size, ...] = ()  # under max-min, the recent means
    value: float = 0.0  # a fading sum of the states' values

    @model_validator(mode="after")
    def _has_all_users(self) -> Self:
        if any(len(gain) != len(self.users) for gain in self.price.gains):
            raise ValueError("the gains do not match the users")
        if len(self.rates) not in (0, len(self.users)):
            raise ValueError("the rates do not match the users")
        return self


class Checkpoint(Stored):
    """
    Attributes:
        states: decisions made, in all runs.
        power_w, rate: sums over those decisions; the rate is per user.
        multipliers: None under per-state constraints, which learn none.
    """

    states: Count
    power_w: float
    rate: tuple[float, ...]
    multipliers: Learnt | None

    def is_for(self, users: int) -> bool:
        learnt = self.multipliers
        return len(self.rate) == users and (learnt is None or len(learnt.users) == users)
