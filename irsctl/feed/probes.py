"""Probe messages and the testbed's answers, as docs/sounding.md defines them, and their inbox."""

import math
import re
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import orjson
from numpy.typing import ArrayLike

from irsctl.config.sockets import CsiTable
from irsctl.errors import BadMessage
from irsctl.feed import sockets
from irsctl.feed.csi_format import (
    MAGIC,
    MAX_JSON_BYTES,
    check_counter,
    check_frame_size,
    json_object,
    numbers_of,
    per_user,
)
from irsctl.feed.feed_socket import LONGEST_COLLECT_S, FeedSocket
from irsctl.feed.gate import Gate
from irsctl.model.channel import Complex, Patterns, Real, Size
from irsctl.text import counted

# The key that holds the reading, for each `csi.source`.
READING_KEYS = {"sounding-channel": "channel", "sounding-power": "power_dbm"}
# Far beyond any real reading, yet its square over the noise is still a float.
_LARGEST_DBM, _LARGEST_GAIN = 1000, 1e50
# JSON has no such numbers, but Python's `json` and JSONLab write them.
_NO_READING = re.compile(rb'"_NaN_"|"-_Inf_"|\bNaN\b|-Infinity\b')


class Answer(NamedTuple):
    probe: int
    reading: Complex  # (K, [F]): e, or |e| if a power was measured; linear gains; NaN if missed


def encode_probe(probe: int, pattern: Patterns, time_ns: int) -> bytes:
    message = {"type": "probe", "probe": probe, "pattern": pattern, "time_ns": time_ns}
    return orjson.dumps(message, option=orjson.OPT_SERIALIZE_NUMPY)


def encode_answer(
    probe: int,
    readings: Mapping[str, ArrayLike | None],
    source: str,
    users: int,
    subcarriers: int = 1,
) -> bytes:
    """Raises ValueError unless `readings` holds just what `source` needs."""
    key = READING_KEYS.get(source)
    if key is None:
        raise ValueError(f'csi.source is "{source}", under which there are no probes')
    if any(value is not None for name, value in readings.items() if name != key):
        raise ValueError(f'csi.source is "{source}", so give {key} and nothing else')
    if subcarriers > 1:
        return orjson.dumps({"probe": probe, key: _band_pairs(readings[key], users, subcarriers)})
    values = np.atleast_1d(np.asarray([None] * users if readings[key] is None else readings[key]))
    if values.dtype == object:
        values = np.array([np.nan if value is None else value for value in values])
    if values.dtype.kind in "iuf" and key == "power_dbm":
        values = np.where(values == -np.inf, np.nan, values)  # the log of no power
    if values.shape != (users,) or values.dtype.kind not in "biufc" or np.isinf(values).any():
        raise ValueError(
            f"{key} must be {users} finite values, one per user (system.users), "
            "with None or NaN for a missed reading"
        )
    if key == "channel":
        values = np.column_stack((values.real, values.imag))
    elif np.iscomplexobj(values):
        raise ValueError("power_dbm must be real")
    return orjson.dumps({"probe": probe, key: values.astype(np.float64).tolist()})  # NaN as null


def _band_pairs(channel: Any, users: int, subcarriers: int) -> list[object]:
    pairs: list[object] = []
    try:
        given = [None] * users if channel is None else list(channel)
        for own in [given] if users == 1 and len(given) == subcarriers else given:
            values = np.asarray(np.nan if own is None else own, np.complex128)
            missed = np.isnan(values).all()
            if np.isinf(values).any() or not (missed or values.shape == (subcarriers,)):
                raise ValueError
            pairs.append(None if missed else np.column_stack((values.real, values.imag)).tolist())
    except (TypeError, ValueError):
        pairs = []
    if len(pairs) != users:
        raise ValueError(
            f"channel must be finite and of shape ({users}, {subcarriers}), for system.users and "
            "system.subcarriers, with None or NaN for a missed reading"
        )
    return pairs


def decode_answer(
    frame: bytes, source: str, users: int, probe_power_dbm: float, subcarriers: int = 1
) -> Answer:
    """Raises BadMessage with the cause."""
    check_frame_size(frame)
    key, document = READING_KEYS[source], {}
    if not frame.startswith(MAGIC):
        text = _NO_READING.sub(b"null", frame) if len(frame) <= MAX_JSON_BYTES else frame
        document = json_object(text, "a JSON object")
    if key not in document:
        raise BadMessage(f'no "{key}", which an answer needs under csi.source = "{source}"')
    probe = check_counter(document.get("probe"), "probe")
    given = document[key]
    given = given if subcarriers > 1 else _with_nan(given, users, pairs=key == "channel")
    if key == "channel":
        pairs = (
            _band_in(given, users, subcarriers)
            if subcarriers > 1
            else numbers_of(
                per_user(given, key, users, 1), key, (users, 2), f"{users} [re, im] pairs"
            )
        )
        if (np.abs(pairs) > _LARGEST_GAIN).any():
            raise BadMessage(f"channel is beyond {_LARGEST_GAIN:g}")
        return Answer(probe, pairs.view(np.complex128))
    power_dbm = numbers_of(per_user(given, key, users, 0), key, (users,), f"{users} numbers")
    if (power_dbm > _LARGEST_DBM).any():
        raise BadMessage(f"power_dbm is above {_LARGEST_DBM}")
    return Answer(probe, (10 ** ((power_dbm - probe_power_dbm) / 20)).astype(np.complex128))


def _band_in(given: object, users: int, subcarriers: int) -> Real:
    """Return shape (K, 2 F). One user's pairs may stand by themselves, as MATLAB writes them."""
    given = [None] * users if given is None else given
    if isinstance(given, list):
        given = [given] if users == 1 and len(given) == subcarriers else given
        given = [_with_nan(own, subcarriers, pairs=True) for own in given]
    expected = f"a list for each of {counted(users, 'user')}, of {subcarriers} [re, im] pairs"
    return numbers_of(given, "channel", (users, subcarriers, 2), expected).reshape(users, -1)


def _with_nan(given: object, users: int, *, pairs: bool) -> object:
    """Put NaN where null stands for all users, for one, or for a part of one's pair."""
    missed = [math.nan] * 2 if pairs else math.nan
    if given is None or (pairs and users == 1 and given == [None, None]):
        return [missed] * users
    if not isinstance(given, list):
        return given
    return [
        missed if own is None or (pairs and isinstance(own, list) and None in own) else own
        for own in given
    ]


class AnswerInbox(FeedSocket):
    """
    Attributes:
        ignored: answers that were late, repeated or for a probe that was never announced.
    """

    fault = None  # unlike a meter of our own, a testbed does not say why it is silent

    def __init__(
        self, context: sockets.Context, table: CsiTable, size: Size, gate: Gate | None = None
    ) -> None:
        super().__init__(context, table, gate)
        self._size = size
        self.ignored = 0
        self._awaited: int | None = None
        self._reading: Complex | None = None

    def expect(self, probe: int) -> None:
        """Await an answer to this probe, and to no other. Call it before announcing the probe."""
        self._awaited = None
        self.collect()
        self._awaited, self._reading = probe, None

    def take(self, timeout_ms: int) -> Complex | None:
        """Return the awaited reading, shape (K, F), or None if there is none in time."""
        if self._reading is None:
            if frames := self._await_frames(timeout_ms):
                self._receive(frames)
            self.collect()
        reading, self._reading = self._reading, None
        return reading

    def collect(self) -> None:
        give_up_s = time.monotonic() + LONGEST_COLLECT_S
        while self._is_readable() and time.monotonic() < give_up_s:
            self._receive(self._read_frames())
        self._follow_connections()

    def _receive(self, frames: list[bytes]) -> None:
        table = self._table
        try:
            if len(frames) > 1:
                raise BadMessage(f"{len(frames)} frames; expected one, with no topic frame")
            users, _, subcarriers = self._size
            answer = decode_answer(
                frames[0], table.source, users, table.probe_power_dbm, subcarriers
            )
        except BadMessage as error:
            self._reject(str(error))
            return
        if answer.probe == self._awaited:
            self._awaited, self._reading = None, answer.reading.reshape(users, -1)
        else:
            self.ignored += 1
