"""Instruments that read the received power.

The names in `__all__` are public, for meters in other packages; see docs/meters.md.
"""

from irsctl.meter.contract import Meter, MeterError, MeterSettings

__all__ = ["Meter", "MeterError", "MeterSettings"]
