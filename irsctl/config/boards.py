"""The drivers that exist, and what is known of their boards."""

from typing import NamedTuple

import numpy as np

from irsctl.config.plugins import Drivers

OPENRIS_PORT = 13591


class BoardFacts(NamedTuple):
    """`shape` and `bits` are None where boards differ; the rest are defaults."""

    shape: tuple[int, int] | None = None
    bits: int | None = None
    baud: int = 921600
    timeout_ms: float = 100
    pitch_mm: tuple[float, float] | None = None
    gap_mm: tuple[float, float] = (0, 0)


BUILT_IN = {
    "sim": BoardFacts(),
    "native": BoardFacts(),
    # The board measures 360 x 247 mm, of which its elements take 320 x 208.
    "opensourceris": BoardFacts((16, 16), 1, baud=115200, pitch_mm=(20, 13), gap_mm=(40, 39)),
    # A Raspberry Pi over Wi-Fi answers slowly.
    "openris": BoardFacts((16, 16), 1, timeout_ms=500, pitch_mm=(30, 30)),
}
DRIVERS = Drivers("surface", "irsctl.drivers", BUILT_IN)

# GHz; then dB and degrees for bit 0, and for bit 1. Read from the curves in Fig. 3 of Heinrichs,
# Sezgin and Kronberger, "Open Source Reconfigurable Intelligent Surface for the Frequency Range of
# 5 GHz WiFi" (github.com/mheinri/OpenSourceRIS).
_OPENSOURCERIS_REFLECTION = (
    (5.150, -1.75, -57.5, -4.78, 47.5),
    (5.200, -1.88, -63.2, -3.80, 39.3),
    (5.250, -2.04, -71.3, -3.15, 32.8),
    (5.300, -2.37, -82.0, -2.70, 27.4),
    (5.350, -2.91, -95.2, -2.38, 22.8),
    (5.400, -3.59, -111.2, -2.15, 18.8),
    (5.450, -4.30, -130.9, -1.97, 15.1),
    (5.500, -4.89, -154.5, -1.85, 11.5),
    (5.530, -5.11, -170.1, -1.82, 9.3),
    (5.550, -5.18, 179.4, -1.82, 7.9),
    (5.600, -5.04, 154.2, -1.86, 4.5),
    (5.650, -4.57, 132.5, -1.95, 1.3),
    (5.700, -3.92, 115.2, -2.07, -2.0),
    (5.750, -3.21, 101.3, -2.25, -5.7),
    (5.800, -2.56, 89.6, -2.52, -9.7),
    (5.850, -2.07, 79.7, -2.93, -14.2),
    (5.875, -1.89, 75.4, -3.19, -16.7),
)
OPENSOURCERIS_BAND_GHZ = _OPENSOURCERIS_REFLECTION[0][0], _OPENSOURCERIS_REFLECTION[-1][0]


# [dB, degrees] at 2.5 V and at 10 V of bias, read from datasheet/images/meas_phase_v_voltage.png in
# github.com/jimrains/OpenRIS. They hold at this carrier only. Which is bit 0 is not published.
OPENRIS_GHZ = 3.5
OPENRIS_STATES = (-2.2, 41.0), (-0.9, 240.0)


def opensourceris_states(carrier_ghz: float) -> list[list[float]]:
    """Return [dB, degrees] for bit 0 and bit 1, interpolated within the measured band."""
    ghz, *curves = np.array(_OPENSOURCERIS_REFLECTION).T
    return [
        [
            float(np.interp(carrier_ghz, ghz, decibels)),
            float(np.interp(carrier_ghz, ghz, np.unwrap(degrees, period=360)) + 180) % 360 - 180,
        ]
        for decibels, degrees in (curves[:2], curves[2:])
    ]
