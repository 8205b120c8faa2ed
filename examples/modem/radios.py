"""The transmitter and the receivers' antennas. For SDRs, this is the one file to replace."""

import numpy as np
import zmq

SAMPLE_RATE_HZ = 200e3


class Radios:
    """Reaches the simulated air.py."""

    def __init__(self, context: zmq.Context, address: str) -> None:
        self._air = context.socket(zmq.REQ)
        self._air.linger, self._air.rcvtimeo = 0, 60_000
        self._air.connect(address)

    def exchange(self, samples: np.ndarray, start_ns: int | None = None) -> np.ndarray:
        """Send a burst, now or at a Unix time, and return what each user heard meanwhile.

        The mean square of `samples` is the power in watts. The result, of shape (users, samples),
        may have any fixed scale and phase, and be up to 15 samples late.
        """
        self._air.send_json({"start_ns": start_ns, "rate_hz": SAMPLE_RATE_HZ}, zmq.SNDMORE)
        self._air.send(samples.astype(np.complex64).tobytes())
        return np.frombuffer(self._air.recv(), np.complex64).reshape(-1, len(samples))

    def next_channel(self) -> None:
        """Move the users. In a laboratory: drive a positioner, wait for a key, or do nothing."""
        self._air.send_json({"next_channel": True})
        self._air.recv()
