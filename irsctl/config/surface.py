"""The [surface] table and its panels. Each description says what its key allows."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from irsctl.config import boards
from irsctl.config.plugins import ANOTHER_PACKAGE
from irsctl.config.table import Conflict, Table
from irsctl.model.channel import Patterns
from irsctl.model.geometry import LIGHT_M_S, Geometry, element_positions
from irsctl.model.layout import STUCK, Grouping, Layout, Placement, bounding_shape
from irsctl.model.phase_states import PhaseStates, states_from_table, uniform_states

MAX_ELEMENTS = 4096
_PITCH_WAVELENGTHS = 0.02, 10  # beyond these, the pitch or the carrier is in another unit

_HOST_NAME = "[A-Za-z0-9_.-]+"
_IPV6 = f"([0-9a-fA-F]*:){{2,7}}[0-9a-fA-F.]*(%{_HOST_NAME})?"


def _printable(text: str) -> str:
    if not text.isprintable():
        raise ValueError("not printable")
    return text


Count = Annotated[int, Field(ge=1, le=MAX_ELEMENTS)]
Index = Annotated[int, Field(ge=0, lt=MAX_ELEMENTS)]
Shape = Annotated[
    list[Count] | None,
    Field(min_length=2, max_length=2, description="[rows, columns], each 1 or more"),
]
_Text = Annotated[str, Field(min_length=1), AfterValidator(_printable)]
Port = Annotated[
    _Text | Annotated[int, Field(ge=1, le=65535)] | None,
    Field(description='a path, such as "/dev/ttyUSB0", or a TCP port from 1 to 65535'),
]
Host = Annotated[
    str | None,
    Field(pattern=f"^({_HOST_NAME}|{_IPV6})$", description="a host name or IP address, no port"),
]


class PanelTable(Table):
    name: _Text | None = Field(default=None, max_length=40, description="up to 40 characters")
    port: Port = None
    host: Host = None
    tile: int | None = Field(default=None, ge=1, le=3, description="1, 2 or 3")
    shape: Shape = None
    position: list[Index] | None = Field(
        default=None, min_length=2, max_length=2, description="[row, column], each from 0 to 4095"
    )
    rotation: int = Field(
        default=0, ge=0, le=270, multiple_of=90, description="0, 90, 180 or 270, degrees clockwise"
    )
    mirror: bool = Field(default=False, description="true or false")


class Panel(NamedTuple):
    """A panel with its defaults filled in. `key` is its table, as messages name it."""

    name: str
    key: str
    host: str | None
    port: str | int | None
    tile: int | None
    placement: Placement


def check_apart(panels: Sequence[Panel]) -> None:
    """Raise Conflict if two panels share a place, an address or a name."""
    for index, panel in enumerate(panels):
        key = f"panels[{index}]"
        for other in panels[:index]:
            if panel.placement.overlaps(other.placement):
                (top, left), (bottom, right) = other.placement.position, other.placement.end
                allowed = (
                    f"[row, column], counted in elements, that is clear of {other.key}, which "
                    f"covers rows {top} to {bottom - 1} and columns {left} to {right - 1}"
                )
                raise Conflict(f"{key}.position", panel.placement.position, allowed)
            address = panel.host, panel.port, panel.tile
            if any(address) and address == (other.host, other.port, other.tile):
                field = "tile" if panel.tile else "port" if panel.port else "host"
                allowed = f"another {field} than that of {other.key}"
                raise Conflict(f"{key}.{field}", getattr(panel, field), allowed)
            if panel.name == other.name:
                raise Conflict(f"{key}.name", panel.name, f"another name than that of {other.key}")


_Pair = Annotated[list[float], Field(min_length=2, max_length=2)]
_ACROSS_AND_DOWN = "[between columns, between rows] in mm"
_StuckElement = Annotated[list[Index], Field(min_length=3, max_length=3)]


class SurfaceTable(Table):
    driver: str | None = Field(default=None, description='a name, such as "sim" or "native"')
    elements: Count | None = Field(default=None, description="a whole number from 1 to 4096")
    bits: int | None = Field(default=None, ge=1, le=8, description="a whole number from 1 to 8")
    shape: Shape = None
    states: list[_Pair] | None = Field(
        default=None, min_length=2, max_length=256, description="2 to 256 [dB, degrees] pairs"
    )
    carrier_ghz: float | None = Field(default=None, gt=0, description="a number above 0, in GHz")
    pitch_mm: list[Annotated[float, Field(gt=0)]] | None = Field(
        default=None, min_length=2, max_length=2, description=f"{_ACROSS_AND_DOWN}, each above 0"
    )
    gap_mm: list[Annotated[float, Field(ge=0, le=1e5)]] | None = Field(
        default=None, min_length=2, max_length=2, description=f"{_ACROSS_AND_DOWN}, 0 to 100000"
    )
    group: Shape = None
    stuck: list[_StuckElement] = Field(
        default=[], description="a list of [row, column, state], each counted from 0"
    )
    panels: list[PanelTable] | None = Field(
        default=None, min_length=1, max_length=64, description="1 to 64 [[surface.panels]] tables"
    )
    port: Port = None
    host: Host = None
    baud: int | None = Field(
        default=None, ge=300, le=10**8, description="a whole number from 300 to 100000000"
    )
    timeout_ms: float | None = Field(
        default=None, ge=1, le=1e4, description="a number from 1 to 10000"
    )
    retries: int = Field(default=2, ge=0, le=10, description="a whole number from 0 to 10")
    read_back: bool | None = Field(default=None, description="true or false")
    tiles: int | None = Field(default=None, ge=1, le=3, description="1, 2 or 3")
    polarisation: Literal["both", "first", "second"] | None = None
    options: dict[str, Any] | None = Field(default=None, description="a table")

    @model_validator(mode="after")
    def _keys_fit_together(self) -> Self:
        check_surface(self)
        return self

    @classmethod
    def names_for(cls, key: str) -> list[object]:
        return [*boards.BUILT_IN] if key == "driver" else super().names_for(key)

    @property
    def facts(self) -> boards.BoardFacts:
        return boards.BUILT_IN.get(self.driver or "", boards.BoardFacts())

    @property
    def element_count(self) -> int:
        if self.shape and not self.panels:
            return math.prod(self.shape)
        return self.elements or sum(panel.placement.size for panel in self.placed_panels())

    @property
    def group_count(self) -> int:
        """How many states the optimiser chooses: one for each group that can switch."""
        grouping = self.grouping()
        return self.element_count if grouping is None else grouping.count

    @property
    def state_bits(self) -> int:
        if self.states:
            return (len(self.states) - 1).bit_length()
        return self.bits or self.facts.bits or int(self.carrier_picks_states)

    @property
    def state_count(self) -> int:
        return len(self.states) if self.states else 1 << self.state_bits

    @property
    def carrier_picks_states(self) -> bool:
        """Whether this is an OpenSourceRIS, or stands for one, and has no states of its own."""
        if self.states is not None or self.carrier_ghz is None:
            return False
        if self.driver in (None, "sim"):
            lowest, highest = boards.OPENSOURCERIS_BAND_GHZ
            return self.bits is None or (self.bits == 1 and lowest <= self.carrier_ghz <= highest)
        return self.driver == "opensourceris"

    @property
    def measured_states(self) -> list[list[float]] | None:
        """[dB, degrees] per state; None for ideal, evenly spaced phases."""
        if self.carrier_ghz and self.carrier_picks_states:
            return boards.opensourceris_states(self.carrier_ghz)
        if (self.driver, self.carrier_ghz, self.states) == ("openris", boards.OPENRIS_GHZ, None):
            return [list(state) for state in boards.OPENRIS_STATES]
        return self.states

    def phase_states(self) -> PhaseStates:
        states = self.measured_states
        return states_from_table(states) if states else uniform_states(self.state_bits)

    def placed_panels(self) -> list[Panel]:
        """Return the panels. Without [[surface.panels]], that is the one board, or its tiles."""
        tiled = self.driver == "openris"
        whole = self.shape or [1, self.elements or 0]
        tables = self.panels or [PanelTable()] * (self.tiles or 1)
        panels: list[Panel] = []
        top = left = 0
        for index, table in enumerate(tables):
            rows, columns = table.shape or self.facts.shape or whole
            top, left = table.position or (top, left)
            placement = Placement((rows, columns), (top, left), table.rotation, table.mirror)
            left = placement.end[1]
            host = table.host or self.host
            port = table.port or self.port or (boards.OPENRIS_PORT if tiled else None)
            tile = table.tile or 1 + sum((p.host, p.port) == (host, port) for p in panels)
            key = f"surface.panels[{index}]" if self.panels else "surface"
            name = table.name or (f"tile {tile}" if tiled and not self.panels else f"panel {index}")
            panels.append(Panel(name, key, host, port, tile if tiled else None, placement))
        return panels

    def layout(self) -> Layout:
        return Layout([panel.placement for panel in self.placed_panels()])

    @property
    def spacing_mm(self) -> tuple[list[float], list[float]]:
        """The pitch and the gap, with the board's defaults. An unknown pitch is empty."""
        pitch = self.pitch_mm or self.facts.pitch_mm or ()
        return list(map(float, pitch)), list(map(float, self.gap_mm or self.facts.gap_mm))

    def geometry(self) -> Geometry | None:
        """Return None unless the pitch and the carrier are known, and fit together."""
        pitch, gap = self.spacing_mm
        if not pitch or self.carrier_ghz is None:
            return None
        wavelength_mm = LIGHT_M_S / self.carrier_ghz / 1e6
        least, most = _PITCH_WAVELENGTHS
        if not least * wavelength_mm <= min(pitch) <= max(pitch) <= most * wavelength_mm:
            return None
        placements = [panel.placement for panel in self.placed_panels()]
        return Geometry(element_positions(placements, pitch, gap) / 1e3, wavelength_mm / 1e3)

    def resting_pattern(self) -> Patterns:
        """Return what the elements hold when sent all zeros, shape (N,)."""
        pattern = np.zeros(self.element_count, np.uint8)
        for element, state in self.stuck_states().items():
            pattern[element] = state
        return pattern

    def grouping(self) -> Grouping | None:
        """Return None if every element switches by itself."""
        if not self.stuck and self.group in (None, [1, 1]):
            return None
        blocks = self.layout().blocks(*self.group or (1, 1))
        free = np.ones(len(blocks), bool)
        free[list(self.stuck_states())] = False
        group_of = np.full(len(blocks), STUCK)
        group_of[free] = np.unique(blocks[free], return_inverse=True)[1]
        return Grouping(group_of, self.resting_pattern(), self.phase_states().reflection)

    def stuck_states(self) -> dict[int, int]:
        """Return the state of each stuck element, by its number."""
        layout, states = self.layout(), self.state_count
        stuck: dict[int, int] = {}
        for index, entry in enumerate(self.stuck):
            element, state = layout.element_at(*entry[:2]), entry[2]
            if element is None:
                place = f"an element's place within {list(layout.shape)}, counted from 0"
                raise Conflict(f"stuck[{index}]", entry, f"[row, column, state] with {place}")
            if state >= states:
                raise Conflict(f"stuck[{index}]", entry, f"a state from 0 to {states - 1}")
            if stuck.setdefault(element, state) != state:
                raise Conflict(f"stuck[{index}]", entry, "one state for each element")
        return stuck


# Keys that only some drivers read. With another driver they would be ignored in silence.
_READERS = {
    "host": ("openris", ANOTHER_PACKAGE),
    "tile": ("openris",),
    "tiles": ("openris",),
    "polarisation": ("openris",),
    "read_back": ("opensourceris",),
    "options": (ANOTHER_PACKAGE,),
}


def check_surface(surface: SurfaceTable) -> None:
    """Raise Conflict for the first key at fault. Each check relies on those before it."""
    _check_driver(surface)
    _check_size(surface)
    _check_states(surface)
    _check_geometry(surface)
    _check_group(surface)
    _check_stuck(surface)


def _check_driver(surface: SurfaceTable) -> None:
    driver = None if surface.driver is None else boards.DRIVERS.kind_of(surface.driver)
    tables: dict[str, SurfaceTable | PanelTable] = {"": surface}
    tables |= {f"panels[{index}].": table for index, table in enumerate(surface.panels or ())}
    for prefix, table in tables.items():
        for key, readers in _READERS.items():
            value = getattr(table, key, None)
            if value is not None and driver not in readers:
                allowed = f"no such key, which only {' or '.join(readers)} reads"
                raise Conflict(prefix + key, value, allowed)
        if driver == "openris" and isinstance(table.port, str):
            allowed = f"a TCP port, such as {boards.OPENRIS_PORT}, without quotes"
            raise Conflict(prefix + "port", table.port, allowed)
        if driver in ("native", "opensourceris") and isinstance(table.port, int):
            raise Conflict(prefix + "port", table.port, 'a path, such as "/dev/ttyUSB0"')


def _check_size(surface: SurfaceTable) -> None:
    if surface.panels:
        _check_panels(surface, surface.panels)
    elif surface.facts.shape is None:
        if surface.shape is None and surface.elements is None:
            raise Conflict("elements", None, "a whole number from 1 to 4096, or surface.shape")
        if surface.shape and surface.elements not in (None, math.prod(surface.shape)):
            allowed = "[rows, columns] that multiply to surface.elements, which is"
            raise Conflict("shape", surface.shape, f"{allowed} {surface.elements}")
    placements = [panel.placement for panel in surface.placed_panels()]
    size, shape = sum(p.size for p in placements), list(bounding_shape(placements))
    if size > MAX_ELEMENTS:
        key, value = ("panels", len(placements)) if surface.panels else ("shape", surface.shape)
        raise Conflict(key, value, f"at most {MAX_ELEMENTS} elements in all, not {size}")
    more = "surface.tiles" if surface.driver == "openris" else "[[surface.panels]]"
    source = f"as on one {surface.driver} board; for several, use {more}"
    if surface.panels or surface.tiles:
        source = f"which the {'panels' if surface.panels else 'tiles'} make up, or no such key"
    for key, given, real in ("elements", surface.elements, size), ("shape", surface.shape, shape):
        if given not in (None, real):
            raise Conflict(key, given, f"{real}, {source}")


def _check_panels(surface: SurfaceTable, tables: list[PanelTable]) -> None:
    if surface.tiles:
        raise Conflict("tiles", surface.tiles, "no such key beside [[surface.panels]]")
    known = surface.facts.shape
    for index, table in enumerate(tables):
        key = f"panels[{index}].shape"
        if known is None and table.shape is None:
            raise Conflict(key, None, "the panel's own [rows, columns]")
        if known and table.shape not in (None, list(known)):
            raise Conflict(key, table.shape, f"{list(known)}, as on {surface.driver} boards")
    panels = surface.placed_panels()
    check_apart(panels)
    for index, panel in enumerate(panels):
        if (panel.tile or 0) > 3:
            raise Conflict(f"panels[{index}].tile", panel.tile, "at most 3 tiles on one host")


def _check_states(surface: SurfaceTable) -> None:
    if surface.carrier_ghz and surface.carrier_picks_states:
        _check_carrier(surface, surface.carrier_ghz)
    if surface.state_bits == 0:
        raise Conflict("bits", None, "a whole number from 1 to 8, or surface.states")
    if surface.states and surface.bits not in (None, surface.state_bits):
        allowed = f"{surface.state_bits}, which the {len(surface.states)} surface.states need"
        raise Conflict("bits", surface.bits, allowed)
    if surface.facts.bits not in (None, surface.state_bits):
        if surface.states:
            raise Conflict("states", surface.states, f"2 states, as on {surface.driver} boards")
        raise Conflict("bits", surface.bits, f"{surface.facts.bits}, as on {surface.driver} boards")
    for index, state in enumerate(surface.states or ()):
        if not -300 <= state[0] <= 20:
            raise Conflict(f"states[{index}]", state, "[dB, degrees], with -300 to 20 dB")


def _check_carrier(surface: SurfaceTable, carrier_ghz: float) -> None:
    lowest, highest = boards.OPENSOURCERIS_BAND_GHZ
    if not lowest <= carrier_ghz <= highest:
        allowed = f"{lowest} to {highest} GHz, where opensourceris was measured"
        instead = "surface.states" if surface.facts.bits else "surface.states or surface.bits"
        raise Conflict("carrier_ghz", carrier_ghz, f"{allowed}, or {instead}")


def _check_geometry(surface: SurfaceTable) -> None:
    pitch = surface.spacing_mm[0]
    if surface.gap_mm and not pitch:
        raise Conflict("pitch_mm", None, f"{_ACROSS_AND_DOWN}, which surface.gap_mm needs")
    if surface.carrier_ghz is None:
        if surface.pitch_mm:
            raise Conflict("carrier_ghz", None, "a number in GHz, which surface.pitch_mm needs")
    elif pitch and surface.geometry() is None:
        least, most = _PITCH_WAVELENGTHS
        span = f"{least} to {most} wavelengths"
        if surface.pitch_mm:
            allowed = f"millimetres that make {span} at {surface.carrier_ghz:g} GHz"
            raise Conflict("pitch_mm", surface.pitch_mm, allowed)
        if surface.states is None:  # beside states, any carrier has always been accepted
            allowed = f"GHz at which the board's pitch is {span}"
            raise Conflict("carrier_ghz", surface.carrier_ghz, allowed)


def _check_group(surface: SurfaceTable) -> None:
    if surface.group is None:
        return
    rows, columns = bounding_shape([panel.placement for panel in surface.placed_panels()])
    if rows % surface.group[0] or columns % surface.group[1]:
        allowed = f"[rows, columns] that divide the surface's shape, [{rows}, {columns}]"
        hint = "; set surface.shape if it has more rows" if rows == 1 else ""
        raise Conflict("group", surface.group, allowed + hint)


def _check_stuck(surface: SurfaceTable) -> None:
    if len(surface.stuck_states()) == surface.element_count:
        raise Conflict("stuck", surface.stuck, "at least one element that can switch")
