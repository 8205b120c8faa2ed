"""Scores the running daemon against offline optima, for the tests and `benchmarks.quality`."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from tests.support import bands, oracles


@dataclass
class Case:
    states: Any  # returns h and cascaded
    surface: dict
    min_rate: Any
    peak_dbm: float = 23
    known: dict = field(default_factory=dict)
    system: dict = field(default_factory=dict)

    @cached_property
    def candidates(self):
        return oracles.candidate_gains(*self.states(), oracles.reflections(self.surface))

    def optimum(self, scheme):
        if scheme in self.known:
            return self.known[scheme]
        return oracles.offline_optimum(scheme, self.candidates, self.min_rate, peak_w=self.peak_w)

    @cached_property
    def floor(self):
        """The most that a pattern gives with no search, even if it is spared the minimum rates."""
        received = oracles.unsearched(*self.states(), oracles.reflections(self.surface))
        gains = np.abs(received[..., None]) ** 2 / oracles.NOISE_W
        return max(oracles.offline_optimum("noma", each, 0, peak_w=self.peak_w) for each in gains)

    @property
    def peak_w(self):
        return 10 ** (self.peak_dbm / 10 - 3)

    def tables(self, scheme):
        system = {"scheme": scheme, "min_rate": self.min_rate, "peak_power_dbm": self.peak_dbm}
        if scheme == "one-time":
            system |= {"scheme": "noma", "adjustment": "one-time", "min_rate": 0}
        return {"system": system | self.system, "surface": {"bits": None} | self.surface}


def _rayleigh(*arguments):
    return lambda: oracles.rayleigh_case(1, 1000, *arguments)


CASES = {
    "paper": Case(
        lambda: oracles.load_case("paper"),
        {"elements": 30, "bits": 3},
        2.0,
        known={"noma": 4.744, "tdma": 4.615, "fdma": 4.615, "one-time": 4.245},
    ),
    "blocked": Case(
        lambda: oracles.load_case("blocked"),
        {"elements": 30, "bits": 3},
        2.3,
        known={"noma": 5.545, "tdma": 5.534, "fdma": 5.534, "one-time": 5.798},
    ),
    "low SNR": Case(_rayleigh(8, [-115, -122], [-135, -140]), {"elements": 8, "bits": 2}, 0.12, 30),
    "peak at the average": Case(
        _rayleigh(64, [-90, -105], [-120, -135]), {"elements": 64, "bits": 1}, [1.0, 2.0], 20
    ),
    "measured states": Case(
        _rayleigh(16, [-130, -130], [-110, -118]),
        {"elements": 16, "states": [[-1, 0], [-5, 100], [-2, 230]]},
        2.0,
    ),
}
WIDE = Case(
    lambda: oracles.load_case("wide"),
    {"elements": 32, "bits": 2},
    2.6,
    33,
    {"noma": 9.950, "tdma": 8.198, "fdma": 8.873},
    {"users": 3, "subcarriers": 16, "average_power_dbm": 30, "tdma_frame_ms": 0.01},
)
RUNS = [
    (name, scheme)
    for name, case in CASES.items()
    for scheme in case.known or ("noma", "tdma", "fdma")
]


@dataclass
class Result:
    rate: np.ndarray  # per user, over the scored passes
    worst_rate_error: float
    worst_overspend: float  # in states' worth
    highest_power_w: float
    confirmed: bool


def decide_all(client, h, cascaded):
    first = client.send(h, cascaded)
    decisions = [client.receive() for _ in h]
    assert [decision.seq for decision in decisions] == list(range(first, first + len(h)))
    return decisions


def decide_each(controller, h, cascaded):
    return [controller.decide(*state) for state in zip(h, cascaded, strict=True)]


def rates_of(decision, h, cascaded, reflection):
    if h.ndim == 1:
        return oracles.rates_of(decision, h, cascaded, reflection)
    gains = bands.gains_of(decision.patterns, h, cascaded, reflection)
    band = decision.subcarrier_power_w, decision.subcarrier_share, decision.subcarrier_sic_order
    return bands.rates_of(gains, *band)


def score(decide, case, learning_states=5000, scored_states=3000):
    """Feed the case's states to `decide` repeatedly, and work every rate out anew."""
    h, cascaded = case.states()
    reflection = oracles.reflections(case.surface)
    decisions, rates = [], []
    for _ in range((learning_states + scored_states) // len(h)):
        batch = decide(h, cascaded)
        decisions += batch
        rates += [rates_of(d, h[i], cascaded[i], reflection) for i, d in enumerate(batch)]
    power_w = [sum(decision.power_w) for decision in decisions]
    average_w = 10 ** (case.system.get("average_power_dbm", 20) / 10 - 3)
    return Result(
        rate=np.mean(rates[learning_states:], axis=0),
        worst_rate_error=np.abs(np.array([d.rate for d in decisions]) - rates).max(),
        worst_overspend=oracles.worst_overspend(power_w, average_w),
        highest_power_w=max(power_w),
        confirmed=all(decision.surface == "confirmed" for decision in decisions),
    )
