"""How large an input may be. Each limit is checked before the work that it bounds."""

from irsctl.errors import BadInput
from irsctl.model.channel import MAX_COEFFICIENTS

ARRAY_FILE_BYTES = 4 << 30
ARRAY_VALUES = MAX_COEFFICIENTS
VARIABLES = 10_000
HEADER_BYTES = 1 << 14
TEXT_BYTES = 256 << 20
JSON_BYTES = 32 << 20
LINES = 2_000_000
LINE_CHARACTERS = 2_000_000
COLUMNS = 100_000
CELLS = 50_000_000
PROBES = 1_000_000
LOG_STATES = 1 << 29
RECEIVERS = 1024


def require(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise BadInput(f"too large: {count:,} {what}; the limit is {limit:,}")


def require_probes(count: int, elements: int) -> None:
    require(count, PROBES, "patterns")
    require(count * elements, LOG_STATES, "states")
