"""Text from users and peers: decoded as editors really save it, and made fit to print."""

import codecs
import json
import re

UNDECODABLE = "\ufffd"

_LONGEST_QUOTE = 100
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(start: bytes) -> str | None:
    """Return which UTF-16 or UTF-32 a text is in, if either."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and b"\0" in start[:2] and any(start[:2]):  # UTF-16 without a mark
        return "utf-16-be" if start[0] == 0 else "utf-16-le"
    return encoding


def decode_text(data: bytes) -> str:
    """Return text with LF line ends. Bytes of a legacy code page become `UNDECODABLE`."""
    text = data.decode(encoding_of(data) or "utf-8", errors="replace").strip("\ufeff\x1a")
    # The look-behind keeps a long run of CRs from taking quadratic time.
    return re.sub(r"\r(?<!\r\r)\r*+\n", "\n", text).replace("\r", "\n")


def printable(text: str) -> str:
    """Return text from a user or a board with its control characters spelt out."""
    return "".join(c if c.isprintable() else f"\\u{ord(c):04x}" for c in text)


def quote(value: object) -> str:
    """Return a value much as TOML writes it: short, and with no control characters."""
    if isinstance(value, float):
        return f"{value:.15g}" if not value.is_integer() else str(value)
    text = json.dumps(value, default=str, ensure_ascii=False, skipkeys=True)
    text = printable(text[: _LONGEST_QUOTE + 1])
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "..."


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count} {noun if count == 1 else plural or noun + 's'}"


def radio_in_words(mcs: list[list[float]] | None, residual_db: float | None, scheme: str) -> str:
    """Say how the rates differ from Shannon's with perfect SIC; nothing if they do not."""
    parts = [f"a rate table of {counted(len(mcs), 'row')}"] if mcs else []
    if residual_db is not None and scheme == "noma":
        parts.append(f"a SIC residual of {residual_db:g} dB")
    return " and ".join(parts)
