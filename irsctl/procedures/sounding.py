"""The daemon's endless procedures, as an `Estimator` that is stepped one reading at a time."""

import itertools
from collections.abc import Callable, Generator
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from irsctl.estimation.fit import on_one_thread
from irsctl.model.channel import Channel, Complex, Reading, Real
from irsctl.model.doubts import Doubt
from irsctl.procedures.probes import Probes, Show
from irsctl.procedures.rounds import FIGURES, Planner, Round, as_channel, sound
from irsctl.procedures.survey import Setting

# A `Procedure` that also yields each channel to decide for.
Endless = Generator[Show | Channel, Complex, None]


@dataclass
class Report:
    """What an endless procedure has to say. Other threads read it, so each part is replaced whole.

    Attributes:
        rest: how many `check_s` should pass before the next probe; 0 within a round.
        off_amplitudes: each user's |e| under all-off in the last round, shape (K,); NaN for none.
        heard: whether each user gave a reading under that round's choice, shape (K,).
    """

    figures: dict[str, object] = field(default_factory=lambda: dict.fromkeys(FIGURES.split()))
    doubts: list[Doubt] = field(default_factory=list)
    fallbacks: int = 0
    rest: float = 0.0
    off_amplitudes: Real = field(default_factory=lambda: np.full(1, np.nan))
    heard: np.ndarray = field(default_factory=lambda: np.zeros(1, bool))


class Sounding:
    """Runs a procedure, and numbers its channels from `first`.

    Attributes:
        request: the probe that the next reading must answer.
    """

    def __init__(self, start: Callable[[Report], Endless], first: int) -> None:
        self.report, self._numbers = Report(), itertools.count(first)
        self._procedure = start(self.report)
        self.request = cast(Show, next(self._procedure))

    @on_one_thread
    def update(self, measurement: Reading) -> Channel | None:
        request, channel = self._procedure.send(measurement.values), None
        if isinstance(request, Channel):
            channel = request._replace(seq=next(self._numbers), time_ns=measurement.time_ns)
            request = next(self._procedure)
        self.request = cast(Show, request)
        return channel

    def status(self) -> dict[str, object]:
        return {"fallbacks": self.report.fallbacks, **self.report.figures}

    def doubts(self) -> list[Doubt]:
        return self.report.doubts


def in_rounds(setting: Setting, planner: Planner, first: int, report: Report) -> Endless:
    for number in itertools.count(first):
        yield from reported_round(setting, planner, number, report)


def reported_round(
    setting: Setting, planner: Planner, seed: int, report: Report
) -> Generator[Show | Channel, Complex, Round]:
    report.rest = 0.0
    probes = Probes(setting.grouping, coherent=setting.coherent, moves=setting.brief)
    found = yield from sound(setting, planner, probes, seed)
    report.figures, report.doubts = found.figures(), found.doubts()
    report.fallbacks += found.fell_back
    report.off_amplitudes = found.amplitudes(setting.off[None])
    report.heard = ~np.isnan(found.amplitudes(found.patterns))
    gains, failed = found.gains(found.patterns), found.modelled is None
    yield as_channel(setting, found.model(), found.patterns, gains, failed=failed)
    return found
