"""Telling received powers from the other numbers in a log."""

import re
from collections.abc import Collection

from irsctl.errors import BadInput
from irsctl.files.cells import reading
from irsctl.files.columns import mostly, numbers_of, titles, words_of
from irsctl.files.table import Table
from irsctl.text import quote

_RECEIVED = re.compile(r"\b(p?rx|rssi?|rsrp|rec(v|eived?|eiver)|measured)|^power dbm$")
_POWER = re.compile(r"power|\b(pwr|p|level|result|db[mw]?|m?w)\b")
_TRANSMITTED = re.compile(r"\b(p?tx|pt\b|transmit|generator|source|sent\b)")
_FREQUENCY = re.compile(r"\b(freq\w*|carrier|[kmg]? ?hz)\b")
_BOOKKEEPING = re.compile(
    r"time|^(t|n|i|no|probe|step|row|sample|trial|run|unnamed|)$"
    r"|\b(date|seq|index|idx|id|iter\w*|count\w*|temp\w*|angle|deg|phase|noise|snr)\b"
)


def find_power_columns(table: Table, taken: Collection[int]) -> list[int]:
    words = {
        column: words_of(name)
        for column, name in enumerate(table.names)
        if column not in taken and mostly(table, column, lambda cell: reading(cell) is not None)
    }
    if table.has_header:
        others = _BOOKKEEPING, _TRANSMITTED, _FREQUENCY
        words = {c: w for c, w in words.items() if not any(name.search(w) for name in others)}
    if not words:
        raise BadInput("no column holds received powers; if one does, name it with --power")
    named = [c for c, w in words.items() if _RECEIVED.search(w) or _POWER.search(w)]
    found = named or list(words)
    if named:
        # A plain Power beside other readings may well be what the transmitter was set to.
        alone = len(named) == len(words) or _RECEIVED.search(words[named[0]])
        clear = bool(alone) and len({words[column] for column in named}) == 1
    else:
        clear = len(found) == 1 or (not table.has_header and _are_negative(table, found))
    if not clear or not all(len(_values(table, column)) > 1 for column in found):
        choices = list(words)
        likeliest = max(choices, key=lambda column: len(_values(table, column)))
        suspect = next((c for c in found if not _RECEIVED.search(words[c])), None)
        doubt = "" if suspect is None else f" ({table.title(suspect)} may be the transmit power)"
        example = table.names[likeliest]
        raise BadInput(
            f"cannot tell the received power in {titles(table, choices)}{doubt}; "
            f"give --power, as in --power {example if example.isalnum() else quote(example)}"
        )
    return sorted(found, key=lambda column: numbers_of(table.names[column]))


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
