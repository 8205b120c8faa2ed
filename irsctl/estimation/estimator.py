"""What turns measurements into channels."""

from typing import Protocol, TypeVar

from irsctl.model.channel import Channel
from irsctl.model.doubts import Doubt

Measurement_contra = TypeVar("Measurement_contra", contravariant=True)


class Estimator(Protocol[Measurement_contra]):
    """It has no clock and does no I/O, so the same measurements always give the same channels."""

    def update(self, measurement: Measurement_contra) -> Channel | None:
        """Take in a measurement, and return a channel if a decision is now due."""

    def status(self) -> dict[str, object]:
        """Return figures for the status message. Any thread may call it."""

    def doubts(self) -> list[Doubt]:
        """Return the reasons to distrust the last channel. Any thread may call it."""


class AsSent:
    """Takes the testbed's CSI to be the channel."""

    def update(self, measurement: Channel) -> Channel:
        return measurement

    def status(self) -> dict[str, object]:
        return {}

    def doubts(self) -> list[Doubt]:
        return []
