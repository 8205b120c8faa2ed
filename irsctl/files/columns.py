"""Which of a table's columns hold patterns and powers, and in what unit."""

import functools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files import limits
from irsctl.files.limits import label, listing
from irsctl.files.options import LogOptions, PowerUnit
from irsctl.files.patterns import PatternShape
from irsctl.files.tables import Row, Table, is_prefixed_hex, reading, real_number, whole_number
from irsctl.model.channel import Patterns, Real
from irsctl.text import UNDECODABLE, counted, quote

_RECEIVER_NAME = re.compile(r"(receiver|rx|user|ue)( ?(id|name|no|number|index|idx))?")


def choose_columns(
    table: Table, shape: PatternShape, options: LogOptions, notes: list[str], channel: list[int]
) -> tuple[list[int], list[int], list[int]]:
    """Return a log's columns of patterns or indices, of the receiver's name, and of readings.

    These are powers, unless there are columns of the `channel`.
    """
    patterns = select_columns(table, options.patterns, "--patterns")
    patterns = patterns or _find_patterns(table, shape, options)
    power = channel or select_columns(table, options.power, "--power")
    receiver = _receiver_column(table, options, [*patterns, *power])
    power = power or _find_power_columns(table, {*patterns, *receiver})
    limits.require(0 if channel else len(power), limits.RECEIVERS, "receivers")
    taken = {*patterns, *receiver, *power}
    if len(taken) < len(patterns) + len(receiver) + len(power):
        raise BadInput("a column would be read twice; check --patterns, --power and --receiver")
    notes.append(how_read(table, options, patterns, receiver, power, coherent=bool(channel)))
    notes += condition_notes(table, taken)
    for column in () if options.power_unit or channel else power:
        _unit_named(table.names[column])  # refused now, before the rows are read
    return patterns, receiver, power


def how_read(
    table: Table,
    options: LogOptions,
    patterns: list[int],
    receiver: list[int],
    readings: list[int],
    *,
    coherent: bool,
) -> str:
    unused = sorted(set(range(len(table.names))) - {*patterns, *receiver, *readings})
    return (
        f"read {'indices' if options.codebook else 'patterns'} from {titles(table, patterns)}; "
        + "".join(f"receivers from {table.title(column)}; " for column in receiver)
        + f"{'the channel' if coherent else 'received power'} from {titles(table, readings)}"
        + (f"; did not use {titles(table, unused)}" if unused else "")
    )


def may_be_read(name: str) -> bool:
    """Whether a column of this name may say whose a row is, or hold another receiver's power."""
    words = words_of(name)
    received = _RECEIVED.search(words) and not _BOOKKEEPING.search(words)
    return bool(received or _RECEIVER_NAME.fullmatch(words))


def _find_patterns(table: Table, shape: PatternShape, options: LogOptions) -> list[int]:
    if options.codebook:
        return _find_index_columns(table)
    if found := find_pattern_columns(table, shape):
        return found
    if _FREQUENCY.search(words_of(table.names[0])) and len(_values(table, 0)) > 1:
        raise BadInput(f"it holds no patterns, and looks like {limits.ONE_SWEEP}")
    raise BadInput(
        f"found neither hex nor the states of {shape.elements} elements in columns "
        f"{listing(table.names)}; give --patterns, or --codebook if they are indices"
    )


def _receiver_column(table: Table, options: LogOptions, taken: list[int]) -> list[int]:
    """Return the one column that names each row's receiver, if there is one."""
    if options.receiver:
        found = select_columns(table, [options.receiver], "--receiver")
    else:
        found = [
            column
            for column, name in enumerate(table.names)
            if column not in taken
            and _RECEIVER_NAME.fullmatch(words_of(name))
            and not re.search("[0-9]", name)
            and mostly(table, column, _is_label)
        ]
    if len(found) > 1:
        raise BadInput(f"{titles(table, found)} may each name the receiver; give --receiver one")
    return found


def _is_label(cell: str) -> bool:
    number = whole_number(cell)
    return reading(cell) is None or (number is not None and number >= 0)


def select_columns(table: Table, given: Sequence[str], option: str) -> list[int]:
    """Return the columns meant by names, numbers from 1, and ranges such as s0:s31."""
    columns: list[int] = []
    for text in given:
        for item in [text] if text in table.names else text.split(","):
            ends = [item] if item in table.names else item.split(":", 1)
            first, last = (_find(table, end.strip(), option) for end in (ends[0], ends[-1]))
            step = 1 if first <= last else -1
            columns += range(first, last + step, step)
    if len(set(columns)) < len(columns):
        raise BadInput(f"{option} names a column twice")
    return columns


def _find(table: Table, name: str, option: str) -> int:
    found = [i for i, other in enumerate(table.names) if other == name]
    found = found or [i for i, other in enumerate(table.names) if other.lower() == name.lower()]
    if len(found) > 1:
        raise BadInput(f"{len(found)} columns are named {label(name)}; give {option} their numbers")
    if found:
        return found[0]
    if re.fullmatch("[0-9]{1,6}", name) and 1 <= int(name) <= len(table.names):
        return int(name) - 1
    raise BadInput(f"{option}: there is no column {label(name)}; it has {listing(table.names)}")


def mostly(table: Table, column: int, test: Callable[[str], object]) -> bool:
    cells = table.sample(column)
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)


def words_of(name: str) -> str:
    """Return "rx power dbm" for RxPower2_dBm: the words of a name, without its numbers."""
    name = re.sub(r"dB([mW])|mW", lambda unit: f" {unit[0].lower()} ", name).replace("dB", " db ")
    return " ".join(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def _numbers_of(name: str) -> list[int]:
    return [int(digits) for digits in re.findall("[0-9]{1,9}", name)]


def titles(table: Table, columns: Sequence[int]) -> str:
    names = [table.names[column] or str(column + 1) for column in columns]
    return f"column{'s' * (len(names) != 1)} {listing(names)}"


_PATTERN_NAME = re.compile(r"pattern|code ?(word|book)|\b(code|beam|config\w*|hex|states?|mask)\b")
_BOARD_NAME = re.compile(r"\b(ris|irs|board|panel|tile)\b")
_INDEX_NAME = re.compile(r"\b(index|idx|id)\b")
_STATE_LIST = re.compile(r"[\[(]? *+([-+]?[0-9.]++[ ,;]++){2,}[-+]?[0-9.]++ *+[\])]?|[0-9]{4,}")


def _find_index_columns(table: Table) -> list[int]:
    """Return the columns of indices into a codebook, one per board."""
    for name in _PATTERN_NAME, _BOARD_NAME, _INDEX_NAME:
        named = [c for c, title in enumerate(table.names) if name.search(words_of(title))]
        found = [c for c in named if mostly(table, c, lambda cell: whole_number(cell) is not None)]
        if len({words_of(table.names[c]) for c in found}) == 1:
            return _in_order(table, found)
        if found:
            break
    raise BadInput(
        f"cannot tell which of {listing(table.names)} index the codebook; "
        "give --patterns, with one column per board"
    )


def find_pattern_columns(table: Table, shape: PatternShape) -> list[int]:
    """Return the columns of hex, of single states or of lists of states; none if in doubt."""
    everything = range(len(table.names))
    if in_hex := [c for c in everything if mostly(table, c, is_prefixed_hex)]:
        return _in_order(table, in_hex)
    # A little wider than the states, so that -1 and counting from 1 get their own message.
    near = range(-1, shape.state_count + 1)
    states = [c for c in everything if mostly(table, c, lambda cell: whole_number(cell) in near)]
    if states := _family(table, shape, states):
        return _in_order(table, states)
    named = [c for c in everything if _PATTERN_NAME.search(words_of(table.names[c]))]
    found = [c for c in named if _is_bare_hex(table, c) or mostly(table, c, _STATE_LIST.fullmatch)]
    if not table.has_header:
        found = [c for c in everything if mostly(table, c, lambda cell: _is_run(cell, shape))]
    # Failing that, columns with as few different numbers as there are states.
    few = [c for c in everything if len(set(table.sample(c))) <= shape.state_count]
    numbers = [c for c in few if mostly(table, c, lambda cell: real_number(cell) is not None)]
    return _in_order(table, found or _family(table, shape, numbers))


def pattern_reader(
    table: Table, columns: Sequence[int], shape: PatternShape | None
) -> Callable[[Row], NDArray[Any]]:
    """Return a function that reads a row's pattern, or else its indices, or raises TornRow."""
    if shape is None:
        return lambda row: np.array([table.whole_number(row, column) for column in columns])
    single = len(columns) == shape.elements and not mostly(table, columns[0], is_prefixed_hex)
    bare_hex = not single and any(_is_bare_hex(table, column) for column in columns)
    spelled = shape.for_cells((r.cells[c] for r in table.rows for c in columns), bare_hex=bare_hex)
    number = functools.lru_cache(1024)(spelled.number)

    def read(row: Row) -> Patterns:
        cells = [row.cells[column] for column in columns]
        try:
            if not single:
                return spelled.from_text(cells, bare_hex=bare_hex)
            if None in (states := list(map(number, cells))):
                table.whole_number(row, columns[states.index(None)])
            return spelled.checked(np.array(states))
        except BadInput as error:
            raise BadInput(f"line {row.line}: {error}") from None

    return read


def _family(table: Table, shape: PatternShape, found: list[int]) -> list[int]:
    """Return those of these columns that are one to an element, if their names show which."""
    families = defaultdict(list)
    for column in found:
        if re.search("[0-9]", table.names[column]):
            families[words_of(table.names[column])].append(column)
    fitting = [family for family in families.values() if len(family) == shape.elements]
    if len(fitting) == 1:
        return fitting[0]
    together = sorted(c for family in families.values() for c in family) or found
    fits = len(together) == shape.elements and len({len(f) for f in families.values()}) <= 1
    return together if fits else []


def _in_order(table: Table, columns: list[int]) -> list[int]:
    """Order columns by the numbers in their names, since some writers sort s10 before s2."""
    numbers = {c: _numbers_of(table.names[c]) for c in columns}
    ordered = sorted(columns, key=numbers.__getitem__)
    one_family = len({words_of(table.names[c]) for c in columns}) == 1
    if ordered == columns or not one_family:
        return columns
    if any(len(found) != 1 for found in numbers.values()):
        raise BadInput(f"the order of {titles(table, columns)} is in doubt; give --patterns")
    return ordered


def _is_bare_hex(table: Table, column: int) -> bool:
    """Digits alone may be states or an index, so hex needs a letter or a name that says so."""
    cells = [cell for cell in table.sample(column) if re.fullmatch("[0-9a-fA-F]+", cell)]
    lettered = sum(not cell.isdigit() for cell in cells)
    return "hex" in table.names[column].lower() or 4 * lettered > len(table.sample(column))


def _is_run(cell: str, shape: PatternShape) -> bool:
    return _STATE_LIST.fullmatch(cell) is not None and len(cell) >= shape.elements


_RECEIVED = re.compile(r"\b(p?rx|rssi?|rsrp|rec(v|eived?|eiver)|measured)|^power dbm$")
_POWER = re.compile(r"power|\b(pwr|p|level|result|db[mw]?|m?w)\b")
_TRANSMITTED = re.compile(r"\b(p?tx|pt\b|transmit|generator|source|sent\b)")
_FREQUENCY = re.compile(r"\b(freq\w*|carrier|[kmg]? ?hz)\b")
_BOOKKEEPING = re.compile(
    r"time|^(t|n|i|no|probe|step|row|sample|trial|run|unnamed|)$"
    r"|\b(date|seq|index|idx|id|iter\w*|count\w*|temp\w*|angle|deg|phase|noise|snr)\b"
)


def _find_power_columns(table: Table, taken: Collection[int]) -> list[int]:
    words = {
        column: words_of(name)
        for column, name in enumerate(table.names)
        if column not in taken and mostly(table, column, lambda cell: reading(cell) is not None)
    }
    if table.has_header:
        others = _BOOKKEEPING, _TRANSMITTED, _FREQUENCY
        words = {c: w for c, w in words.items() if not any(name.search(w) for name in others)}
        words = {c: w for c, w in words.items() if not _REFLECTED.search(table.names[c])}
    if not words:
        left = [cell for c, cell in enumerate(table.rows[0].cells) if c not in taken]
        fault = f"no column holds received powers (the first row's other cells: {listing(left)})"
        raise BadInput(f"{fault}; if one does, name it with --power")
    named = [c for c, w in words.items() if _RECEIVED.search(w) or _POWER.search(w)]
    found = named or list(words)
    if named:
        # A plain Power beside other readings may well be what the transmitter was set to.
        alone = len(named) == len(words) or _RECEIVED.search(words[named[0]])
        clear = bool(alone) and len({words[column] for column in named}) == 1
    else:
        clear = len(found) == 1 or (not table.has_header and _are_negative(table, found))
    links = [frozenset(m[0]) for c in found if (m := _S_PARAMETER.search(table.names[c]))]
    clear &= len(set(links)) == len(links)  # S21 and S12 are one link
    if not clear or not all(table.unread or len(_values(table, c)) > 1 for c in found):
        choices = list(words)
        likeliest = max(choices, key=lambda column: len(_values(table, column)))
        suspect = next((c for c in found if not _RECEIVED.search(words[c])), None)
        doubt = "" if suspect is None else f" ({table.title(suspect)} may be the transmit power)"
        example = table.names[likeliest]
        raise BadInput(
            f"cannot tell the received power in {titles(table, choices)}{doubt}; "
            f"give --power, as in --power {example if example.isalnum() else quote(example)}"
        )
    return sorted(found, key=lambda column: _numbers_of(table.names[column]))


def condition_notes(table: Table, taken: Collection[int]) -> list[str]:
    """Point out unread columns that say how the probes were sent, which the fit takes as fixed."""
    notes = []
    for column, name in enumerate(table.names):
        words = words_of(name)
        sent = words == "power" or (_TRANSMITTED.search(words) and _POWER.search(words))
        if column in taken or not (sent or _FREQUENCY.search(words)):
            continue
        values = _values(table, column)
        span = f"{table.title(column)} runs from {min(values, default=0):g}"
        if len(values) > 1:
            what = "transmit power" if sent else "frequency"
            notes.append(f"{span} to {max(values):g}, but all rows are taken as at one {what}")
        elif values and sent:
            notes.append(
                f"{table.title(column)} is always {values.pop():g} and was not used; "
                "the transmit power comes from csi.probe_power_dbm"
            )
    return notes


def _values(table: Table, column: int) -> set[float]:
    read = map(reading, {row.cells[column] for row in table.rows})
    return {value for value in read if value is not None and value == value}


def _are_negative(table: Table, columns: list[int]) -> bool:
    return all(max(_values(table, column)) < 0 for column in columns)


_LARGEST_DBM = 300
_DB_ABOVE_MW = {"dbm": 0, "dbw": 30, "w": 30, "mw": 0, "uw": -30, "nw": -60, "pw": -90}
_LETTER = r"[^\W\d_]"
_MICRO = "\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}"
# A unit stands apart from other letters, or follows them in its proper case, as in RxPowerdBm.
_POWER_UNIT = re.compile(
    rf"(?i:(?<![^\W\d_]|{UNDECODABLE})(?:db(?:{_LETTER}|{UNDECODABLE})*"
    rf"|(?:{_LETTER}|{UNDECODABLE})?[wv]|(?:milli|micro)?(?:watt|volt)s?)(?!{_LETTER}))"
    rf"|dB(?:{_LETTER}|{UNDECODABLE})*|(?<=[a-z])m?W(?![a-z])"
)
_SPELLINGS = {"watt": "w", "milliwatt": "mw", "microwatt": "uw"} | {f"{m}w": "uw" for m in _MICRO}
_UNCALIBRATED = ("db", "dbfs")
_NO_POWER = re.compile(r"\b(\w*loss|atten\w*|gain|hz)\b")
_S_PARAMETER = re.compile(
    rf"(?<!{_LETTER})([sS]_?(21|12)|S([1-9])(?!\3)[1-9](?=\W*+(?i:db\b)))(?!\d)"
)
_REFLECTED = re.compile(r"\bS([1-9])\1\W*+(?i:db\b)")
_REMEDY = "convert it, or say what it holds with --power-unit"


def _unit_named(name: str) -> str | None:
    """Return a key of `_DB_ABOVE_MW`, "gain" for one in dB, or None if the name leaves it open."""
    if _S_PARAMETER.search(name) and re.search(r"(?i)db(?![a-z])", name):
        return "gain"
    if _NO_POWER.search(words_of(name)) or _S_PARAMETER.search(name):
        gain = "for a gain in dB, give --power-unit dbm and set csi.probe_power_dbm = 0"
        raise BadInput(f"{label(name)} does not seem to be a received power; {_REMEDY}; {gain}")
    for found in reversed(list(_POWER_UNIT.finditer(name))):
        unit = found[0].casefold()
        unit = _SPELLINGS.get(unit.removesuffix("s"), unit)
        if unit in ("v", "hv", "vv") or unit in _UNCALIBRATED:  # a V may be a polarisation
            continue
        glued_prefix = unit == "w" and name[max(found.start() - 1, 0)] in f"unpfk{_MICRO}"
        if unit not in _DB_ABOVE_MW or glued_prefix:
            raise BadInput(f"the unit of {label(name)} is not one that can be read; {_REMEDY}")
        return unit
    return None


def as_dbm(values: NDArray[Any], name: str, options: LogOptions, notes: list[str]) -> Real:
    """Return one receiver's readings, with NaN for those that no instrument could have taken."""
    shown = label(name)
    present = values[np.isfinite(values)]
    if not present.size:
        raise BadInput(f"{shown} holds no readings; name the ones that do with --power")
    if np.iscomplexobj(values):
        if options.power_unit or not (_S_PARAMETER.search(name) or _unit_named(name) is None):
            raise BadInput(f"{shown} holds values of type {values.dtype}; expected powers")
        values, known = 20 * np.log10(np.maximum(abs(values), 1e-300)), "gain"
    else:
        known = options.power_unit or _unit_named(name) or ""
    if known == "gain":
        notes.append(f"took {shown} as a gain, from csi.probe_power_dbm; phases are not used")
        values, known = values + options.sent_dbm, "dbm"
    if not known:
        if 2 * np.sum(present < 0) <= present.size:
            fault = f"most readings in {shown} are 0 or more, so they may be linear or in dB"
            raise BadInput(f"{fault}; give --power-unit {', '.join(PowerUnit)}")
        known = "dbm"
        notes.append(f"took {shown} to be in dBm")
    dbm = values
    if not known.startswith("db"):
        if present.min() < 0:
            raise BadInput(f"{shown} has negative readings, so it is not linear; give --power-unit")
        with np.errstate(divide="ignore", invalid="ignore"):
            dbm = 10 * np.log10(values)
    dbm = dbm + _DB_ABOVE_MW[known]
    if known != "dbm":
        notes.append(f"converted {shown} from {known} to dBm")
    absurd = np.abs(dbm) > _LARGEST_DBM  # such as -999 or -inf for a failed reading
    if absurd.sum() >= np.sum(~np.isnan(dbm)):
        raise BadInput(f"all of {shown} is beyond {_LARGEST_DBM} dBm either way; check --power")
    if absurd.any():
        count = counted(int(absurd.sum()), "reading")
        notes.append(f"left out {count} of {shown}, such as {values[absurd][0]:g}, as impossible")
    return np.where(absurd, np.nan, dbm)
