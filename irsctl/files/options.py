"""What users can tell the readers about their files. It is quick to import."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from irsctl.model.layout import Layout

ROLES = ("h", "cascaded", "g", "r")
AXES = ("states", "users", "elements")
ANTENNAS, SUBCARRIERS = "antennas", "subcarriers"
BAND_AXES = ("states", "users", SUBCARRIERS, "elements")
NO_DIRECT_PATH = "none"


class PowerUnit(StrEnum):
    DBM = "dbm"
    DBW = "dbw"
    MW = "mw"
    W = "w"


class PairFormat(StrEnum):
    """How two numbers make a complex one, in Touchstone's words."""

    RI = "ri"
    DB = "db"
    MA = "ma"


class ProbeAxis(StrEnum):
    FIRST = "first"
    LAST = "last"


@dataclass(frozen=True)
class ChannelOptions:
    # The file's name for any of `ROLES`, or its names for each user.
    names: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    axes: tuple[str, ...] | None = None  # of the cascaded or r array, and `ANTENNAS` if any
    users: tuple[int, ...] | None = None  # the ones to take, counted from 0
    conjugate: tuple[str, ...] | None = None  # the roles to conjugate; r if None
    antenna: int | None = None  # the transmit antenna to take, counted from 0


@dataclass(frozen=True)
class LogOptions:
    patterns: tuple[str, ...] = ()  # the columns or arrays of patterns, or of indices
    power: tuple[str, ...] = ()  # those of received powers
    power_unit: PowerUnit | None = None  # overrides any in their names
    receiver: str | None = None  # the column that says which receiver a row is from
    codebook: Path | None = None  # the file that the indices point into
    first_index: int | None = None  # of the codebook's first pattern; overrides any IDs in it
    probe_axis: ProbeAxis | None = None  # for arrays whose shapes leave that open
    layout: "Layout | None" = None  # without it, the boards' patterns are joined end to end
    states: tuple[float, ...] = ()  # the file's value for each state, unless they count from 0
    ideal: bool = True  # whether state m has about m / M of a turn, so that phases name states
    sent_dbm: float = 0.0  # the probes' power, which turns a gain such as S21 into a power
    channel: tuple[str, ...] = ()  # the array, columns or S-parameters of complex readings
    subcarriers: int | None = None  # as configured
    band_ghz: tuple[float, float] | None = None  # the frequencies to keep
    pairs: PairFormat | None = None  # of an analyser's two columns, if their names do not say
