"""Frames as GNU Radio sends them: recorded from it, or built from the documented layouts."""

import json
import struct
from pathlib import Path

import numpy as np

_RECORDED = json.loads((Path(__file__).parents[1] / "data/gnuradio/3.10.5.1.json").read_text())
CAPTURES = {
    name: [[bytes.fromhex(frame) for frame in message] for message in messages]
    for name, messages in _RECORDED.items()
}

STREAM = {"format": "gnuradio-stream"}
TAGGED = STREAM | {"pass_tags": True, "gnuradio_version": "3.10.5.1"}
PDU = {"format": "gnuradio-pdu", "gnuradio_version": "3.10.5.1"}
TABLES = {
    "whole": STREAM | {"vlen": 6, "socket": "pull"},
    "whole, key": STREAM | {"vlen": 6, "key": "csi"},
    "whole, tags": TAGGED | {"vlen": 6, "socket": "pull"},
    "split": STREAM | {"vlen": 1, "socket": "pull"},
    "split, tags": TAGGED | {"vlen": 1, "socket": "pull"},
    "split, tags, key": TAGGED | {"vlen": 3, "key": "csi"},
    "pdu": PDU,
    "pdu, c64": PDU,
    "pdu, metadata": PDU,
}

# The recorded stream, continued: no two values are alike, so any shift shows.
_STEPS = np.arange(6000)
VALUES = (1e-6 * (1 + _STEPS) * np.exp(1j * _STEPS**2)).astype(np.complex64)
STATES = VALUES.reshape(-1, 2, 3)


def tagged(index, values, tags=()):
    """Return a frame under pass_tags; `tags` are serialised values."""
    header = struct.pack("<HBQQ", 0x5FF0, 1, index, len(tags))
    header += b"".join(struct.pack("<Q", index) + symbol(b"t") + tag + b"\x01" for tag in tags)
    return header + values.astype("<c8").tobytes()


def symbol(text):
    return struct.pack(">BH", 2, len(text)) + text


def uniform(kind, count, data):
    return struct.pack(">BBIBx", 0x0A, kind, count, 1) + data


def pdu(values, metadata=b"\x06"):
    return b"\x07" + metadata + uniform(0x0A, values.size, values.astype(">c8").tobytes())


def entry(key, value, code=b"\x09"):
    return code + b"\x07" + symbol(key) + value
