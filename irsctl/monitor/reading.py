"""A status message, checked and with its text made printable: it comes from a peer."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BaseModel, Field, ValidationError, model_validator

from irsctl.errors import BadMessage
from irsctl.text import printable

# A reading this old is no longer shown: four later ones are missing.
SILENT_AFTER_S = 2.0
_MOST_ELEMENTS = 4096

_Text = Annotated[str, AfterValidator(lambda text: printable(text[:1000]))]
_Number = Annotated[float, Field(allow_inf_nan=False)]
_Count = Annotated[int, Field(ge=0, lt=1 << 64)]
_Side = Annotated[int, Field(ge=1, le=_MOST_ELEMENTS)]
_Offset = Annotated[int, Field(ge=0, le=1 << 20)]
_State = Annotated[int, Field(ge=0, le=255)]


class Spread(BaseModel):
    median: _Number
    p99: _Number


class Link(BaseModel):
    updates: _Count
    retries: _Count
    failures: _Count
    reboots: _Count
    reconnections: _Count
    bad_frames: _Count
    fault: _Text | None


class Panel(Link):
    name: _Text
    surface: _Text


class Solver(BaseModel):
    name: _Text
    keeping_up: bool
    failures: _Count
    discarded_solves: _Count
    cut_short: _Count = 0


class Sounding(BaseModel):
    stage: _Text
    probes: _Count
    repeated: _Count
    voided: _Count
    ignored: _Count
    power_drops: _Count
    fallbacks: _Count
    round_probes: _Count | None
    model_error_db: list[_Number | None] | None
    uses_phase: list[bool] | None


class StateFile(BaseModel):
    file: _Text
    error: _Text | None


class Recording(StateFile):
    active: bool
    bytes: _Count


class Access(BaseModel):
    curve: bool
    refused: _Count


class Area(BaseModel):
    position: tuple[_Offset, _Offset]
    shape: tuple[_Side, _Side]


class LastDecision(BaseModel):
    seq: _Count
    patterns: list[list[_State]] = Field(min_length=1, max_length=2)
    surface: _Text


class Reading(BaseModel):
    """The keys of docs/messages.md and docs/operations.md. Others are ignored."""

    version: Literal[1]
    scheme: _Text
    adjustment: _Text
    driver: _Text
    states: _Count
    rejected: _Count
    dropped: _Count
    gaps: _Count
    sender_restarts: _Count
    disconnections: _Count
    feed: _Text
    csi_age_s: _Number | None
    decision_age_s: _Number | None
    recent_states: _Count
    learning: bool
    average_power_w: _Number
    power_budget_w: _Number
    peak_power_w: _Number
    average_rate: tuple[_Number, _Number]
    min_rate: tuple[_Number, _Number]
    min_rate_met: tuple[bool, bool]
    min_rate_out_of_reach: tuple[bool, bool]
    latency_ms: Spread | None
    stage_latency_ms: dict[_Text, Spread] | None
    solver: Solver
    sounding: Sounding | None
    surface: _Text
    link: Link
    panels: list[Panel]
    bits: int = Field(ge=1, le=8)
    layout: list[Area] = Field(min_length=1)
    last_decision: LastDecision | None
    access: Access
    recording: Recording | None = None
    state_file: StateFile | None = None

    @model_validator(mode="after")
    def _patterns_fit_the_layout(self) -> Self:
        elements = sum(area.shape[0] * area.shape[1] for area in self.layout)
        patterns = self.last_decision.patterns if self.last_decision else []
        if elements > _MOST_ELEMENTS or any(len(pattern) != elements for pattern in patterns):
            raise ValueError("the patterns do not fit the layout")
        return self

    @property
    def latencies_ms(self) -> dict[str, Spread]:
        """Each stage and then the total; empty before the first decision."""
        total = {"total": self.latency_ms} if self.latency_ms else {}
        return (self.stage_latency_ms or {}) | total


def parse_status(message: bytes) -> Reading:
    """Raises BadMessage with the cause."""
    try:
        return Reading.model_validate_json(message)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "message"
        cause = printable(f"{place}: {first['msg']}"[:200])
        raise BadMessage(f"its status is not one that this irsctl reads ({cause})") from None
