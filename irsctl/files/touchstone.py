"""Touchstone files, versions 1.0 to 2.1.

scikit-rf's reader refuses some option lines that the format allows, and misreads a two-port's
triangle.
"""

import math
import re
from typing import NamedTuple

import numpy as np

from irsctl.errors import BadInput
from irsctl.files.options import PairFormat
from irsctl.files.tables import real_number
from irsctl.model.channel import Complex, Real
from irsctl.text import counted, quote

HERTZ = {"hz": 1, "khz": 1e3, "mhz": 1e6, "ghz": 1e9}

_KEYWORD = re.compile(r"\[([^\]]*)\](.*)")
_INFORMATION = re.compile(r"\[(begin|end)[ _]information\]")
_NOT_FINITE = re.compile(r"1\.#(?:ind|inf|[qs]nan)0*|nan\(\w*\)")  # as Windows prints them
_NOISE_COLUMNS = 5
# For each port, or for all: 1 where the matrix gives its voltage, and -1 its current.
_GIVES_VOLTAGE = {"z": [1], "y": [-1], "h": [1, -1], "g": [-1, 1]}

_Lines = list[tuple[int, list[str]]]


class _Options(NamedTuple):
    unit: str = "ghz"
    parameter: str = "s"
    pairs: str = "ma"
    ohms: tuple[str, ...] = ("50",)


def from_pairs(first: Real, second: Real, pairs: str) -> Complex:
    """Return the complex values, given as one of `PairFormat`. Angles are in degrees."""
    with np.errstate(invalid="ignore", over="ignore"):
        if pairs == PairFormat.RI:
            return np.asarray(first + 1j * second, np.complex128)
        size = 10 ** (first / 20) if pairs == PairFormat.DB else first
        return np.asarray(size * np.exp(1j * np.radians(second)), np.complex128)


def read_touchstone(text: str, ports: int | None) -> tuple[Real, Complex]:
    """Return frequencies in Hz, (F,), and S, (F, to, from). `ports` is that of the file's name."""
    if not re.search(r"^[ \t]*#", text, re.MULTILINE):  # the defaults would misread most files
        raise BadInput("it lacks the line, such as # Hz S RI R 50, that gives its format")
    try:
        return _read(text, ports)
    except ValueError as error:
        raise BadInput(f"not a whole Touchstone file: {error}") from None


def _read(text: str, ports: int | None) -> tuple[Real, Complex]:
    options, keywords, lines = _sections(text, ports)
    first_version = "".join(keywords.get("version", "1")).startswith("1")
    if not (ports := _count(keywords, "number of ports") or ports):
        raise ValueError("it lacks [Number of Ports]")
    triangle = _choice(keywords, "matrix format", "full", "lower", "upper")
    entries = ports**2 if triangle == "full" else ports * (ports + 1) // 2
    if first_version and ports == 2:
        lines = _without_noise(lines)
    points = _points(lines, 1 + 2 * entries, in_pairs=first_version)
    if (stated := _count(keywords, "number of frequencies")) not in (None, len(points)):
        raise ValueError(f"it has {counted(len(points), 'point')}, and says that it has {stated}")

    values = from_pairs(points[:, 1::2], points[:, 2::2], options.pairs)
    if triangle == "full":
        matrices = values.reshape(-1, ports, ports)
        if ports == 2 and _choice(keywords, "two-port data order", "21_12", "12_21") == "21_12":
            matrices = matrices.mT
    else:  # symmetric, so a two-port's order makes no difference
        rows, columns = np.tril_indices(ports) if triangle == "lower" else np.triu_indices(ports)
        matrices = np.empty((len(points), ports, ports), np.complex128)
        matrices[:, rows, columns] = matrices[:, columns, rows] = values
    modes = keywords.get("mixed-mode order")
    if options.parameter != "s":
        if modes:
            raise ValueError("mixed modes are read only as S-parameters")
        # The first version's values are normalised already.
        ohms = ["1"] if first_version else keywords.get("reference", options.ohms)
        matrices = _scattering(matrices, options.parameter, np.array(ohms, float))
    if modes:
        order = _by_port(modes, ports)
        matrices = matrices[:, order][:, :, order]
    return points[:, 0] * HERTZ[options.unit], matrices


def _sections(text: str, ports: int | None) -> tuple[_Options, dict[str, list[str]], _Lines]:
    """Return the options, each keyword's words, and the numbered lines of network data."""
    options, keywords, data = None, dict[str, list[str]](), _Lines()
    section, informing = "", False
    for number, whole in enumerate(text.lower().split("\n"), 1):
        line = whole.partition("!")[0].strip()
        if mark := _INFORMATION.match(line):
            informing = mark[1] == "begin"
        elif informing or not line:
            continue
        elif line.startswith("#"):
            options = options or _options(line[1:])  # the format ignores any later one
        elif keyword := _KEYWORD.match(line):
            section = " ".join(keyword[1].replace("_", " ").split())
            keywords[section] = keyword[2].split()
        elif len(keywords.get(section, ())) < _words_after(section, keywords, ports):
            keywords[section] += line.split()
        else:
            data.append((number, line.split()))
    return options or _Options(), keywords, data


def _words_after(keyword: str, keywords: dict[str, list[str]], ports: int | None) -> float:
    """They may run over several lines. Some programs then leave out [Network Data]."""
    if keyword in ("reference", "mixed-mode order"):
        return _count(keywords, "number of ports") or ports or 0
    return {"": 0, "network data": 0, "noise data": math.inf, "end": math.inf}.get(keyword, 1)


def _options(line: str) -> _Options:
    """Its parts may come in any order, or be left out."""
    found: dict[str, str] = {}
    kinds = {"unit": [*HERTZ], "parameter": ["s", *_GIVES_VOLTAGE], "pairs": [*PairFormat]}
    resistance = re.search(r"\br((?:\s*\(?[-+.0-9][-+.,0-9ej]*\)?)+|\s*$)", line)
    for word in (line.replace(resistance[0], " ") if resistance else line).split():
        kind = next((kind for kind, words in kinds.items() if word in words), None)
        if kind is None or found.setdefault(kind, word) != word:
            raise ValueError(f"its option line has {quote(word)}; expected one like # Hz S RI R 50")
    ohms = tuple(resistance[1].replace(",", ".").split()) if resistance else ()
    return _Options(**found, ohms=ohms or _Options().ohms)


def _count(keywords: dict[str, list[str]], keyword: str) -> int | None:
    if keyword not in keywords:
        return None
    if not re.fullmatch("[0-9]{1,9}", word := " ".join(keywords[keyword])):
        raise ValueError(f"[{keyword}] is {quote(word)}, not a whole number")
    return int(word)


def _choice(keywords: dict[str, list[str]], keyword: str, default: str, *others: str) -> str:
    if (word := " ".join(keywords.get(keyword, [default]))) not in (default, *others):
        raise ValueError(f"[{keyword}] is {quote(word)}, not {' or '.join([default, *others])}")
    return word


def _without_noise(lines: _Lines) -> _Lines:
    """A two-port's noise parameters have no keyword before them, but shorter lines."""
    end = len(lines)
    while end and len(lines[end - 1][1]) == _NOISE_COLUMNS:
        end -= 1
    if not 0 < end < len(lines):
        return lines
    starts_again = _numbers(*lines[end])[0] <= _numbers(*lines[end - 1])[0]
    return lines[:end] if starts_again else lines


def _points(lines: _Lines, width: int, *, in_pairs: bool) -> Real:
    """Return shape (F, width). Each point starts on a new line, and may run over several."""
    numbers: list[float] = []
    for number, words in lines:
        filled = len(numbers) % width
        splits_a_pair = in_pairs and (filled + len(words)) % 2 == 0
        numbers += _numbers(number, words)
        if filled + len(words) > width or splits_a_pair:
            raise ValueError(f"line {number} does not fit points of {width} numbers")
    if not numbers or len(numbers) % width:
        raise ValueError(f"its last point has {len(numbers) % width} of {width} numbers")
    return np.reshape(numbers, (-1, width))


def _numbers(line: int, words: list[str]) -> list[float]:
    try:
        return list(map(float, words))
    except ValueError:
        # Some programs write their own language's decimal commas.
        respelled = [_NOT_FINITE.sub("nan", word.replace(",", ".")) for word in words]
    if slips := [word for word in respelled if real_number(word) is None]:
        raise ValueError(f"line {line}: {quote(slips[0])} is not a number")
    return list(map(float, respelled))


def _scattering(matrices: Complex, parameter: str, ohms: Real) -> Complex:
    """Return the S-parameters of impedances, admittances or a two-port's hybrids."""
    ports, signs = matrices.shape[-1], np.array(_GIVES_VOLTAGE[parameter], float)
    if {len(signs), len(ohms)} - {1, ports} or not (ohms > 0).all():
        raise ValueError(f"its parameter or its reference does not fit {counted(ports, 'port')}")
    scale, identity = np.ones(ports) * ohms ** (-signs / 2), np.eye(ports)
    normalised = scale[:, None] * matrices * scale
    return np.asarray(
        signs[:, None] * np.linalg.solve(normalised + identity, normalised - identity)
    )


def _by_port(modes: list[str], ports: int) -> list[int]:
    """A pair's differential mode takes its lower port's number, and its common mode the other."""
    numbers = []
    for mode in modes:
        own = sorted(map(int, re.findall("[0-9]{1,9}", mode))) or [0]
        numbers.append(own[-1] if mode.startswith("c") else own[0])
    if sorted(numbers) != list(range(1, ports + 1)):
        raise ValueError(f"[mixed-mode order] does not fit {counted(ports, 'port')}")
    return list(map(int, np.argsort(numbers)))
