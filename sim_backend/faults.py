"""A line's time and its seeded faults, and those of the board behind it."""

import math
import random
from collections import Counter, deque
from collections.abc import Callable, Collection, Mapping, Sequence

from firmware_protocol.frames import BITS_PER_WIRE_BYTE

BYTE_FAULTS = ("lost", "corrupted", "split", "late", "duplicated")
BOARD_FAULTS = ("stalled", "rebooted", "unplugged")

# What becomes of a message: its pieces, each with its delay in seconds.
Pieces = list[tuple[float, bytes]]
# A fault by name, or a function that does the damage.
Fault = str | Callable[[bytes], Pieces]

_SPLIT_GAP_S = 0.002


class Faults:
    """Chooses each message's fault.

    Attributes:
        for_commands, for_replies: faults that the next messages get, ahead of any chance;
            None lets one pass.
        counts: how often each named fault has struck.
    """

    def __init__(self, chances: Mapping[str, float], longest_s: float, seed: Sequence[int]) -> None:
        self.chances, self._longest_s = chances, longest_s
        self._random = random.Random(str(list(seed)))
        self.for_commands: deque[Fault | None] = deque()
        self.for_replies: deque[Fault | None] = deque()
        self.counts: Counter[str] = Counter()

    def choose(self, script: deque[Fault | None], possible: Collection[str]) -> Fault | None:
        fault = script.popleft() if script else self._by_chance(possible)
        if isinstance(fault, str):
            self.counts[fault] += 1
        return fault

    def duration_s(self) -> float:
        return self._longest_s * self._random.uniform(0.1, 1)

    def noise(self, size: int) -> bytes:
        return self._random.randbytes(size)

    def damage(self, fault: Fault | None, data: bytes) -> Pieces:
        if fault is None:
            return [(0.0, data)]
        if not isinstance(fault, str):
            return fault(data)
        place = self._random.randrange(len(data))
        start, end = place, place + self._random.randint(1, 3)
        if self._random.random() < 0.5:
            start, end = 0, len(data)
        match fault:
            case "lost":
                data = data[:start] + data[end:]
            case "duplicated":
                data = data[:end] + data[start:]
            case "corrupted":
                flipped = data[place] ^ 1 << self._random.randrange(8)
                data = data[:place] + bytes([flipped]) + data[place + 1 :]
            case "split":
                return [(0.0, data[: place or 1]), (_SPLIT_GAP_S, data[place or 1 :])]
            case "late":
                return [(self.duration_s(), data)]
            case _:
                raise ValueError(f"{fault} is no fault of bytes")
        return [(0.0, data)]

    def _by_chance(self, possible: Collection[str]) -> str | None:
        for name, chance in self.chances.items():
            if name in possible and self._random.random() < chance:
                return name
        return None


class Wire:
    """Bytes arrive in the order sent, so late ones hold up those behind. Times are in seconds."""

    def __init__(self, baud: int | None) -> None:
        self._byte_s = BITS_PER_WIRE_BYTE / baud if baud else 0.0
        self._carrying: deque[tuple[float, bytes]] = deque()

    @property
    def due(self) -> float:
        """When the next bytes arrive; infinite if there are none."""
        return self._carrying[0][0] if self._carrying else math.inf

    def time_for(self, size: int) -> float:
        return size * self._byte_s

    def put(self, pieces: Pieces, now: float) -> None:
        for delay_s, data in pieces:
            if data:
                free = self._carrying[-1][0] if self._carrying else now
                self._carrying.append((max(now + delay_s, free) + self.time_for(len(data)), data))

    def take(self) -> bytes:
        return self._carrying.popleft()[1]

    def clear(self) -> None:
        self._carrying.clear()
