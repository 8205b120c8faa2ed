"""Received powers in dBm, from whatever unit a log has."""

import re

import numpy as np

from irsctl.errors import BadInput
from irsctl.files.columns import words_of
from irsctl.files.messages import label
from irsctl.files.options import PowerUnit
from irsctl.model.channel import Real
from irsctl.text import UNDECODABLE, counted

_LARGEST_DBM = 300
_DB_ABOVE_MW = {"dbm": 0, "dbw": 30, "w": 30, "mw": 0, "uw": -30, "nw": -60, "pw": -90}
_LETTER = r"[^\W\d_]"
_MICRO = "\N{MICRO SIGN}\N{GREEK SMALL LETTER MU}"
# A unit stands apart from other letters, or follows them in its proper case, as in RxPowerdBm.
_UNIT = re.compile(
    rf"(?i:(?<![^\W\d_]|{UNDECODABLE})(?:db(?:{_LETTER}|{UNDECODABLE})*"
    rf"|(?:{_LETTER}|{UNDECODABLE})?[wv]|(?:milli|micro)?(?:watt|volt)s?)(?!{_LETTER}))"
    rf"|dB(?:{_LETTER}|{UNDECODABLE})*|(?<=[a-z])m?W(?![a-z])"
)
_SPELLINGS = {"watt": "w", "milliwatt": "mw", "microwatt": "uw"} | {f"{m}w": "uw" for m in _MICRO}
_UNCALIBRATED = ("db", "dbfs")
_NO_POWER = re.compile(r"\b(\w*loss|atten\w*|gain|hz)\b")
_S_PARAMETER = re.compile(rf"(?<!{_LETTER})[sS]_?(21|12)(?!\d)")
_REMEDY = "convert it, or say what it holds with --power-unit"


def _unit_named(name: str) -> str | None:
    """Return a key of `_DB_ABOVE_MW`, or None if the name leaves the unit open."""
    if _NO_POWER.search(words_of(name)) or _S_PARAMETER.search(name):
        gain = "for a gain in dB, give --power-unit dbm and set csi.probe_power_dbm = 0"
        raise BadInput(f"{label(name)} does not seem to be a received power; {_REMEDY}; {gain}")
    for found in reversed(list(_UNIT.finditer(name))):
        unit = found[0].casefold()
        unit = _SPELLINGS.get(unit.removesuffix("s"), unit)
        if unit in ("v", "hv", "vv") or unit in _UNCALIBRATED:  # a V may be a polarisation
            continue
        glued_prefix = unit == "w" and name[max(found.start() - 1, 0)] in f"unpfk{_MICRO}"
        if unit not in _DB_ABOVE_MW or glued_prefix:
            raise BadInput(f"the unit of {label(name)} is not one that can be read; {_REMEDY}")
        return unit
    return None


def as_dbm(values: Real, name: str, unit: PowerUnit | None, notes: list[str]) -> Real:
    """Return one receiver's readings, with NaN for those that no instrument could have taken."""
    shown = label(name)
    present = values[np.isfinite(values)]
    if not present.size:
        raise BadInput(f"{shown} holds no readings; name the ones that do with --power")
    known = str(unit) if unit else _unit_named(name)
    if known is None:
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
