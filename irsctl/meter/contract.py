"""What a meter must do. Settling, averaging and retries are `Sampler`'s job."""

import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from irsctl.files.tables import reading
from irsctl.text import quote


class MeterError(RuntimeError):
    """A reading failed, and the meter is closed and connected anew. Say why."""


@dataclass(frozen=True, kw_only=True)
class MeterSettings:
    """Attributes:
    receivers: how many powers make a reading.
    timeout_s: how long to wait for one.
    options: the [meter.options] table, unchecked.
    subcarriers: how many complex gains each receiver gives; 0 if it gives a power.
    """

    receivers: int
    timeout_s: float
    options: Mapping[str, Any]
    subcarriers: int = 0

    @property
    def longest_answer(self) -> int:
        """The bytes to allow for a reading as text."""
        return 4096 + 64 * self.receivers * self.subcarriers

    @property
    def expected(self) -> str:
        return "real and imaginary parts, as text" if self.subcarriers else "powers in dBm"


class Meter(ABC):
    """Each step is tried once, in bounded time, and raises MeterError if it fails."""

    def __init__(self, settings: MeterSettings) -> None:
        self.settings = settings

    def connect(self) -> None:
        """Open the instrument and set it up. No answer to an earlier request may count later."""
        return None

    @abstractmethod
    def read(self) -> ArrayLike:
        """Measure afresh, from now on. Return dBm per receiver, with NaN for one that missed it.

        With `settings.subcarriers`, return complex gains, or real and imaginary parts in turn.
        """

    def close(self) -> None:
        """Release the instrument, if it is open."""
        return None


def numbers_in(answer: str, settings: MeterSettings) -> list[float]:
    """Return the numbers in an instrument's or a program's answer, and NaN for `nan` or `null`."""
    text = re.sub(r"(?i)(?<=[0-9]) ?dBm\b", "", answer).strip(" \t\r\n\0\ufeff")
    powers = [reading(word) for word in re.split(r"\s*[,;]\s*|\s+", text)]
    if not text or None in powers:
        raise MeterError(f"the answer is {quote(answer.strip())}; expected {settings.expected}")
    return [power for power in powers if power is not None]
