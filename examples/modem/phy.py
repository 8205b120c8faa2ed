"""The modem: packets to samples and back, through GNU Radio's blocks. See docs/modem.md.

A packet is 4 OFDM symbols of pilots and 24 of data. Samples are scaled so that their mean square
is the power in watts. Arrays have a row for each packet, but samples are one flat burst.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from gnuradio import blocks, digital, fec, fft, gr

FFT, PREFIX, PILOT_SYMBOLS, DATA_SYMBOLS = 64, 16, 4, 24
CARRIERS = [*range(-24, 0), *range(1, 25)]
PACKET_SYMBOLS = DATA_SYMBOLS * len(CARRIERS)  # constellation points
PACKET_SAMPLES = (PILOT_SYMBOLS + DATA_SYMBOLS) * (FFT + PREFIX)

_CODE = 7, 2, [109, 79]  # the convolutional code of 802.11a: length, outputs and polynomials
_CRC_BYTES = 4
_PILOTS = np.random.RandomState(0).choice([-1.0, 1.0], (PILOT_SYMBOLS, len(CARRIERS)))
_DELAYS = np.exp(-2j * np.pi / FFT * np.outer(np.arange(0, PREFIX, 1 / 64), CARRIERS))
# The soft decoder assumes a noise power of 1, which would blur a constellation of that power.
_SOFT_SCALE = 10


class Mcs(NamedTuple):
    """Bits per point, the puncturing pattern, and how often each coded bit is sent."""

    bits: int
    keep: str
    repeats: int = 1

    @property
    def code_rate(self) -> Fraction:
        return Fraction(len(self.keep), 2 * self.keep.count("1") * self.repeats)

    @property
    def frame_bits(self) -> int:
        return int(PACKET_SYMBOLS * self.bits * self.code_rate)

    @property
    def payload_bytes(self) -> int:
        return self.frame_bits // 8 - _CRC_BYTES

    @property
    def rate(self) -> float:
        """Payload bits per sample, which is bit/s/Hz after all overheads."""
        return 8 * self.payload_bytes / PACKET_SAMPLES

    def __str__(self) -> str:
        return f"{'QPSK' if self.bits == 2 else f'{2**self.bits}-QAM'} {self.code_rate}"


# The rows of system.mcs. There is no BPSK: as interference it falls wholly on the axis of another
# BPSK signal, and so does twice the harm that its power says.
MCS = [
    Mcs(2, "11", repeats=2),
    Mcs(2, "11"),
    Mcs(2, "1110"),
    Mcs(2, "111001"),
    Mcs(4, "11"),
    Mcs(4, "1110"),
    Mcs(4, "111001"),
    Mcs(6, "1110"),
    Mcs(6, "111001"),
]


class Signal(NamedTuple):
    """What a decision says of one user's packets."""

    user: int
    mcs: Mcs
    power_w: float


def payloads(mcs: Mcs, count: int, rng: np.random.Generator) -> np.ndarray:
    """Return up to 256 packets of random bytes. The first byte of each is its place."""
    packets = rng.integers(256, size=(count, mcs.payload_bytes), dtype=np.uint8)
    packets[:, 0] = np.arange(count)
    return packets


def transmit(signals: list[Signal], packets: list[np.ndarray]) -> np.ndarray:
    """Return a burst in which the signals' packets lie on top of each other."""
    power_w = sum(signal.power_w for signal in signals)
    points = sum(map(encode, signals, packets))
    return np.sqrt(power_w) * _modulate(points / np.sqrt(power_w))


def receive(samples: np.ndarray, signals: list[Signal], user: int, cancel: bool = True) -> dict:
    """Return the user's payloads that pass their CRC, by place. `signals` are in SIC order."""
    points = equalise(samples, sum(signal.power_w for signal in signals))
    own = [signal.user for signal in signals].index(user)
    for signal in signals[:own] if cancel else []:
        points = subtract(points, signal)
    return decode(points, signals[own])


def subtract(points: np.ndarray, signal: Signal) -> np.ndarray:
    """Decode a signal, encode it again, and take it away. A packet with a bad CRC stays."""
    points = points.copy()
    if passed := decode(points, signal):
        points[list(passed)] -= encode(signal, np.array(list(passed.values())))
    return points


def probe(power_w: float, packets: int) -> np.ndarray:
    """Return packets that have pilots, and silence in place of data."""
    return np.sqrt(power_w) * _modulate(np.zeros((packets, PACKET_SYMBOLS)))


def read_probe(samples: np.ndarray, power_w: float) -> tuple[complex, float]:
    """Return the channel, and the noise power on the same scale: SNR = W |channel|^2 / noise."""
    symbols = _demodulate(samples)
    gain, _ = _estimate(symbols.mean(axis=0, keepdims=True))
    return gain[0] / np.sqrt(power_w), float(np.mean(np.abs(symbols[:, PILOT_SYMBOLS:]) ** 2))


def equalise(samples: np.ndarray, power_w: float) -> np.ndarray:
    """Return the points as they were sent, going by each packet's own pilots."""
    symbols = _demodulate(samples)
    gain, slope = _estimate(symbols)
    channel = gain[:, None] * slope / np.sqrt(power_w)
    return (symbols[:, PILOT_SYMBOLS:] / channel[:, None]).reshape(-1, PACKET_SYMBOLS)


def encode(signal: Signal, packets: np.ndarray) -> np.ndarray:
    """Return the constellation points of these payloads, at the signal's power."""
    mcs = signal.mcs
    points = _run(
        blocks.vector_source_b(packets.ravel().tolist()),
        blocks.stream_to_tagged_stream(1, 1, mcs.payload_bytes, "length"),
        digital.crc32_bb(False, "length"),
        blocks.unpack_k_bits_bb(8),
        fec.encoder(fec.cc_encoder_make(mcs.frame_bits, *_CODE, 0, fec.CC_TAILBITING), 1, 1),
        fec.puncture_bb(len(mcs.keep), int(mcs.keep, 2)),
        blocks.repeat(1, mcs.repeats),
        blocks.blockinterleaver_bb(_interleaving(signal), True),
        blocks.pack_k_bits_bb(mcs.bits),
        digital.constellation_encoder_bc(_constellation(mcs.bits, 1)),
        blocks.vector_sink_c(),
    )
    return np.sqrt(signal.power_w) * points.reshape(len(packets), PACKET_SYMBOLS)


def decode(points: np.ndarray, signal: Signal) -> dict:
    """Return the payloads that pass their CRC, by place. Other signals count as noise."""
    mcs = signal.mcs
    soft = _run(
        blocks.vector_source_c((points.ravel() * _SOFT_SCALE / np.sqrt(signal.power_w)).tolist()),
        digital.constellation_soft_decoder_cf(_constellation(mcs.bits, _SOFT_SCALE)),
        blocks.blockinterleaver_ff(_interleaving(signal), False),
        blocks.integrate_ff(mcs.repeats),
        blocks.vector_sink_f(),
    )
    soft[~np.isfinite(soft)] = 0  # of points far outside the constellation
    soft = np.clip(128 + 40 * soft / (np.abs(soft).mean() or 1), 0, 255).astype(np.uint8)
    decoder = fec.cc_decoder.make(mcs.frame_bits, *_CODE, 0, -1, fec.CC_TAILBITING)
    passed = _run(
        blocks.vector_source_b(soft.tolist()),
        fec.depuncture_bb(len(mcs.keep), int(mcs.keep, 2)),
        fec.decoder(decoder, 1, 1),
        blocks.pack_k_bits_bb(8),
        blocks.stream_to_tagged_stream(1, 1, mcs.payload_bytes + _CRC_BYTES, "length"),
        digital.crc32_bb(True, "length"),
        blocks.vector_sink_b(),
    )
    return {int(packet[0]): packet for packet in passed.reshape(-1, mcs.payload_bytes)}


def _modulate(points: np.ndarray) -> np.ndarray:
    pilots = np.zeros((PILOT_SYMBOLS, FFT))
    pilots[:, FFT // 2 + np.array(CARRIERS)] = _PILOTS
    samples = _run(
        blocks.vector_source_c(points.ravel().tolist()),
        blocks.stream_to_tagged_stream(gr.sizeof_gr_complex, 1, PACKET_SYMBOLS, "length"),
        digital.ofdm_carrier_allocator_cvc(FFT, [CARRIERS], [[]], [[]], pilots.tolist(), "length"),
        fft.fft_vcc(FFT, False, [], True),
        digital.ofdm_cyclic_prefixer(FFT, FFT + PREFIX, 0, "length"),
        blocks.vector_sink_c(),
    )
    return samples / np.sqrt(len(CARRIERS))


def _demodulate(samples: np.ndarray) -> np.ndarray:
    """Return shape (packets, symbols, carriers). The burst may be late by less than the prefix."""
    symbols = PILOT_SYMBOLS + DATA_SYMBOLS
    points = _run(
        blocks.vector_source_c(samples.tolist()),
        blocks.keep_m_in_n(gr.sizeof_gr_complex, FFT, FFT + PREFIX, PREFIX),
        blocks.stream_to_vector(gr.sizeof_gr_complex, FFT),
        fft.fft_vcc(FFT, True, [], True),
        blocks.stream_to_tagged_stream(gr.sizeof_gr_complex, FFT, symbols, "length"),
        digital.ofdm_serializer_vcc(FFT, [CARRIERS], "length"),
        blocks.vector_sink_c(),
    )
    return points.reshape(len(samples) // PACKET_SAMPLES, symbols, len(CARRIERS))


def _estimate(symbols: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Fit one delayed path to each packet's pilots; return its gain, and each carrier's turn.

    GNU Radio's ofdm_chanest takes each carrier from one pilot, which doubles the noise.
    """
    fits = (symbols[:, :PILOT_SYMBOLS] * _PILOTS).mean(axis=1) @ _DELAYS.conj().T / len(CARRIERS)
    best = np.abs(fits).argmax(axis=1)
    return fits[np.arange(len(fits)), best], _DELAYS[best]


def _constellation(bits: int, scale: float) -> digital.constellation:
    """Square QAM. The points are listed in Gray's order, as some blocks ignore a symbol map."""
    side = np.arange(2 ** (bits // 2))
    levels = np.argsort(side ^ (side >> 1)) - side.mean()
    points = (levels[:, None] + 1j * levels).ravel()
    points *= scale / np.sqrt(np.mean(np.abs(points) ** 2))
    as_given = digital.constellation.NO_NORMALIZATION
    return digital.constellation_calcdist(points.tolist(), [], 4, 1, as_given).base()


def _interleaving(signal: Signal) -> list[int]:
    """Each user has its own, or a stronger signal's codeword could pass for its packet."""
    return np.random.RandomState(signal.user).permutation(PACKET_SYMBOLS * signal.mcs.bits).tolist()


def _run(*chain: gr.basic_block) -> np.ndarray:
    graph = gr.top_block()
    graph.connect(*chain)
    graph.run()
    return np.array(chain[-1].data())
