"""How large an input may be, and how a refusal names a file, its lines and its contents."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from irsctl.errors import BadInput
from irsctl.model.channel import MAX_COEFFICIENTS
from irsctl.text import printable, quote

ARRAY_FILE_BYTES = 4 << 30
ARRAY_VALUES = MAX_COEFFICIENTS
STRUCT_BYTES = 1 << 30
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


ONE_SWEEP = (
    "a sweep over frequency under one pattern; give `fit` the folder that has one for each "
    "pattern, and --codebook"
)
_MOST_LISTED = 12


def label(name: str) -> str:
    """Return a plain name as it is, and any other in quotes."""
    return name if re.fullmatch(r"\w[\w.]{0,63}", name) else quote(name)


def listing(names: Sequence[str]) -> str:
    if len(names) > _MOST_LISTED:
        return f"{listing(names[:6])}, ..., {listing(names[-4:])}"
    return ", ".join(map(label, names)) or "none"


@contextmanager
def naming(path: Path | str, warnings: list[str]) -> Iterator[list[str]]:
    """Put the file's name before errors, and before the yielded warnings, which join `warnings`."""
    name = printable(str(path))
    own: list[str] = []
    try:
        yield own
    except BadInput as error:
        raise BadInput(f"{name}: {error}") from None
    except OSError as error:
        raise BadInput(f"{name}: cannot read it: {error.strerror}") from None
    warnings += [f"{name}: {warning}" for warning in own]
