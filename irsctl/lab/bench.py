"""A surface and a meter in one's own hands: set patterns, read powers, sweep and optimise."""

import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from irsctl.assembly import make_controller, make_null_search, make_sounding
from irsctl.config import Config, ConfigSource
from irsctl.config.explain import bad_value
from irsctl.config.loading import load_bench_config
from irsctl.config.table import Conflict
from irsctl.control.loop import IdealTestbed, Loop
from irsctl.errors import BadInput, ConfigError
from irsctl.files.patterns import PatternShape, read_pattern
from irsctl.lab.codebook import ANGLES, Codebook, load_codebook
from irsctl.lab.log import Log
from irsctl.lab.steering import Reflector, checked
from irsctl.meter.contract import MeterError
from irsctl.meter.sampler import Measure, Sample, Sampler
from irsctl.model.channel import Complex, Patterns, Reading, Real
from irsctl.model.geometry import Bearing
from irsctl.model.plan import Decision
from irsctl.model.readings import to_dbm
from irsctl.surface.inspection import require_up
from irsctl.surface.opening import open_surface
from irsctl.surface.surface import greet

PathLike = str | os.PathLike[str]
# Told how many readings there are, and how many are expected in all.
Progress = Callable[[int, int], None]

_BOARD_BACK_WITHIN_S, _LOOK_S = 10.0, 0.05
_MOST_VOIDED = 10
_MOST_SILENT = 10  # probes in a row with no power, before the meter counts as deaf
_FLAT_DB = 0.01
_VOTES = 3  # readings before and after, so that one late or wild one does not count
_MOVED_DB = 2.0
_LONE_DB = 20.0  # so far above the rest, a reading may be a receiver's word for "no signal"


@dataclass(frozen=True, eq=False)
class Sweep:
    """Attributes:
    patterns: the codebook, shape (P, N).
    power_dbm: shape (P, K), with NaN where there is no reading.
    best: the entry that is left on the surface.
    """

    patterns: Patterns
    power_dbm: Real
    best: int


@dataclass(frozen=True, eq=False)
class Optimum:
    """Attributes:
    patterns: shape (1, N); under dynamic TDMA (K, N), of which the surface is left with the first.
    before_dbm, after_dbm: under the all-off pattern, and measured anew under `patterns`; (K,).
    power_dbm: every reading in turn, shape (P, K).
    h, cascaded: the fitted channel, shapes (K, [F]) and (K, [F,] N).
    decision: the powers and rates that go with the patterns; None for a null.
    model_error_db: per user, the fit's RMS error on probes that it had not seen.
    doubts: a sentence for each reason not to trust the result.
    """

    patterns: Patterns
    before_dbm: Real
    after_dbm: Real
    power_dbm: Real
    h: Complex
    cascaded: Complex
    decision: Decision | None
    model_error_db: Real
    doubts: list[str]

    @property
    def gain_db(self) -> Real:
        """Over the all-off pattern, shape (K,)."""
        return self.after_dbm - self.before_dbm


class Bench:
    """Holds the surface's ports until it is closed. Use it from one thread.

    Args:
        measure: returns the power in dBm, or one for each user. It takes the place of [meter],
            whose `settle_ms`, `average` and `offset_db` still apply. With F subcarriers, or
            csi.source = "sounding-channel", it returns complex gains, shape (K, [F]).
        warn: takes the doubts about a run, which otherwise are Python warnings.
    """

    def __init__(
        self,
        config: ConfigSource,
        measure: Measure | None = None,
        *,
        warn: Callable[[str], None] = warnings.warn,
    ) -> None:
        self._config, self._measure, self._warn = load_bench_config(config), measure, warn
        self._table, self._users = self._config.surface, self._config.system.users
        self._stuck = self._table.stuck_states()
        with ExitStack() as resources:
            self._surface = resources.enter_context(open_surface(self._table, self._config.sim))
            greet(self._surface)
            require_up(self._surface)
            self._resources = resources.pop_all()
        self._shown: Patterns | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def close(self) -> None:
        """Release the ports. The surface keeps its pattern."""
        self._resources.close()

    def show(self, pattern: ArrayLike | str) -> None:
        """Return once the surface holds N states, a grid of them, hex, or a named pattern."""
        if isinstance(pattern, str):
            pattern = read_pattern([pattern], None, self._table)
        layout, states = self._table.layout(), np.asarray(pattern)
        if states.shape == layout.shape:
            states = states[layout.row, layout.column]
        if states.shape == (1, len(layout.row)):
            states = states[0]
        self._show(self._as_patterns(states[None])[0])

    def steer(self, source: float | Sequence[float], target: float | Sequence[float]) -> Patterns:
        """Show and return a beam. Each end is an azimuth, or (azimuth, elevation[, metres])."""
        origin, aim = (checked(Bearing(*np.atleast_1d(end))) for end in (source, target))
        pattern: Patterns = Reflector(self._table, origin).aim([aim])[0]
        self._show(pattern)
        return pattern

    def read(self) -> Real:
        """Return the power in dBm under the pattern last shown, shape (K,); NaN for none."""
        if self._shown is None:
            raise RuntimeError("show a pattern before you read its power")
        return self._probe(self._shown).power_dbm

    def sweep(
        self,
        codebook: ArrayLike | PathLike | Codebook,
        log: PathLike | None = None,
        *,
        resume: bool = False,
        progress: Progress | None = None,
    ) -> Sweep:
        """Measure each of a file's patterns, or of an array (P, N), and leave the best shown."""
        if isinstance(codebook, str | os.PathLike):
            codebook = load_codebook(Path(codebook), self._table)
        given, angles = codebook if isinstance(codebook, Codebook) else (codebook, None)
        patterns = self._as_patterns(np.asarray(given))
        samples: list[Sample] = []
        with self._logging(log, "sweep", resume, () if angles is None else ANGLES) as record:
            known = {pattern.tobytes() for pattern in patterns}
            if any(pattern not in known for pattern in self._earlier):
                raise BadInput(f"cannot resume {log}: it has patterns that the codebook lacks")
            for entry, pattern in enumerate(patterns):
                if (sample := self._recall(pattern)) is None:
                    sample = self._log(record, pattern, () if angles is None else angles[entry])
                    if progress:
                        progress(entry + 1, len(patterns))
                samples.append(sample)
            power_dbm = np.array([sample.power_dbm for sample in samples])
            for entry in _lone_peaks(power_dbm):
                again = self._probe(patterns[entry])
                if (np.abs(again.power_dbm - power_dbm[entry]) > _LONE_DB / 2).any():
                    self._warn(f"entry {entry} read far too high at first, so it was read again")
                    labels = [] if angles is None else list(angles[entry])
                    samples[entry] = self._add(record, patterns[entry], again, labels)
                    power_dbm[entry] = samples[entry].power_dbm
        if np.isnan(power_dbm).all():
            raise MeterError(f"{self._sampler.label} gave no power under any pattern")
        for user, missing in enumerate(np.isnan(power_dbm).sum(axis=0)):
            if missing:
                self._warn(
                    f"receiver {user} gave no power for {missing} of {len(patterns)} patterns"
                )
        for doubt in _doubt_readings(power_dbm, patterns):
            self._warn(doubt)
        best = self._best_of(samples)
        self._show(patterns[best])
        return Sweep(patterns, power_dbm, best)

    def optimize(
        self,
        log: PathLike | None = None,
        *,
        minimize: bool = False,
        resume: bool = False,
        progress: Progress | None = None,
    ) -> Optimum:
        """Find the best pattern under [system], or the least total power, and leave it shown."""
        config = _for_sounding(self._config, shared_pattern=minimize)
        sent_dbm, off = config.csi.probe_power_dbm, self._table.resting_pattern()
        shown: list[Patterns] = []
        readings: list[Real] = []
        with self._logging(log, "minimize" if minimize else "optimize", resume) as record:

            def read(pattern: Patterns, *, anew: bool = False) -> Sample:
                sample = (None if anew else self._recall(pattern)) or self._log(record, pattern)
                readings.append(sample.power_dbm)
                shown.append(pattern)
                return sample

            # First, as it shows a faulty meter before the kernels compile.
            before_dbm = _median([read(off) for _ in range(_VOTES)])
            controller = make_controller(config)
            estimator = (
                make_null_search(config, controller)
                if minimize
                else make_sounding(config, controller, 0)
            )
            loop = Loop[Reading](config.system.scheme, estimator, controller, IdealTestbed())
            channel, logged = None, len(record)
            while channel is None:
                channel = estimator.update(Reading(read(estimator.next_probe()).gains(sent_dbm)))
                if progress and len(record) > logged:
                    progress(len(readings), len(readings) + estimator.probes_left + _VOTES)
            decision = loop.decide(channel)
            # The reading that won flatters its pattern, and may be from before a pause.
            after = np.array(
                [
                    _median([read(pattern, anew=True) for _ in range(_VOTES)])
                    for pattern in decision.patterns[::-1]
                ]
            )
        after_dbm = after[0] if len(after) == 1 else np.diagonal(after[::-1]).copy()
        power_dbm = np.array(readings)
        doubts = [*estimator.doubts(), *_doubt_readings(power_dbm, np.array(shown))]
        changes: list[str] = []  # noise alone can do this, so it is only a warning
        if channel.measured and not minimize:
            gains = channel.measured.gains.reshape(self._users, -1).mean(axis=1)
            found_dbm = sent_dbm + 10 * np.log10(np.maximum(gains, 1e-100))
            changes.extend(_doubt_change(np.fmax.reduce(np.abs(after_dbm - found_dbm))))
        changes += [
            f"receiver {user}'s gain stepped by {step_db:+g} dB during the run; the pattern allows "
            "for that, but its power before and after cannot be compared"
            for user, step_db in enumerate(np.array(estimator.status()["gain_step_db"]))
            if step_db
        ]
        for doubt in doubts + changes:
            self._warn(doubt)
        return Optimum(
            decision.patterns,
            before_dbm,
            after_dbm,
            power_dbm,
            channel.gains[..., 0].astype(np.complex128),
            channel.gains[..., 1:].astype(np.complex128),
            None if minimize else decision,
            np.array(estimator.status()["model_error_db"]),
            doubts,
        )

    @cached_property
    def _sampler(self) -> Sampler:
        sampler = Sampler(self._config, lambda: self._surface.acknowledged, self._measure)
        for note in sampler.notes:
            self._warn(note)
        assumed = "probe_power_dbm" not in self._config.csi.model_fields_set
        if self._users > 1 and assumed and not self._config.reads_channel:
            self._warn("rates assume that the transmitter sends 0 dBm; set csi.probe_power_dbm")
        return self._resources.enter_context(closing(sampler))

    def _as_patterns(self, states: np.ndarray) -> Patterns:
        """Check shape (P, N), and return a copy in which stuck elements have their states."""
        elements = self._table.element_count
        if states.shape[1:] != (elements,) or not len(states) or states.dtype.kind not in "biuf":
            found = f"{states.dtype} of shape {states.shape}"
            raise BadInput(f"expected {elements} states in each pattern, not {found}")
        patterns = PatternShape(elements, self._table.state_count).checked(states)
        patterns[:, list(self._stuck)] = list(self._stuck.values())
        return np.ascontiguousarray(patterns)

    def _show(self, pattern: Patterns) -> None:
        surface, give_up_s = self._surface, time.monotonic() + _BOARD_BACK_WITHIN_S
        self._shown = None
        while not surface.show(pattern):
            if time.monotonic() > give_up_s:
                require_up(surface)
                raise RuntimeError("the surface does not acknowledge its pattern")
            surface.waiter.pause_until(time.monotonic() + _LOOK_S)
        self._shown = pattern.copy()

    def _probe(self, pattern: Patterns) -> Sample:
        for _ in range(_MOST_VOIDED):
            sampler = self._sampler
            self._show(pattern)
            updates, sample = self._surface.updates, sampler.take()
            if self._surface.has_held(updates):  # a board can restart without a word
                return sample
        raise RuntimeError(f"the surface lost its pattern during {_MOST_VOIDED} readings running")

    @contextmanager
    def _logging(
        self, path: PathLike | None, job: str, resume: bool, labels: Sequence[str] = ()
    ) -> Iterator[Log]:
        record = Log(None if path is None else Path(path), job, self._config, labels)
        self._earlier: dict[bytes, deque[Sample]] = {}
        self._last: deque[Real] = deque(maxlen=_MOST_SILENT)
        with closing(record):
            if resume:
                for pattern, values in zip(*record.resume()[:2], strict=True):
                    known = self._earlier.setdefault(pattern.tobytes(), deque())
                    if not np.isnan(values).any():
                        known.append(self._as_sample(values))
            yield record
            record.finish([], {})
        self._pass_on(record)

    def _recall(self, pattern: Patterns) -> Sample | None:
        known = self._earlier.get(pattern.tobytes())
        return known.popleft() if known else None

    def _as_sample(self, values: Complex) -> Sample:
        channel = values.reshape(self._config.size.links) if self._config.reads_channel else None
        return Sample(to_dbm(values, self._config.csi.probe_power_dbm).round(4), channel)

    def _add(self, record: Log, pattern: Patterns, sample: Sample, labels: ArrayLike) -> Sample:
        values = sample.gains(self._config.csi.probe_power_dbm)
        return self._as_sample(record.add(pattern, values, np.asarray(labels)))

    def _log(self, record: Log, pattern: Patterns, labels: ArrayLike = ()) -> Sample:
        sample = self._add(record, pattern, self._probe(pattern), labels)
        self._pass_on(record)
        (last := self._last).append(sample.power_dbm)
        if len(last) == _MOST_SILENT and np.isnan(last).all():
            raise MeterError(f"{self._sampler.label} gave no power for {len(last)} probes running")
        return sample

    def _pass_on(self, record: Log) -> None:
        while record.notes:
            self._warn(record.notes.pop(0))

    def _best_of(self, samples: list[Sample]) -> int:
        if self._users == 1:
            return int(np.nanargmax([sample.power_dbm for sample in samples]))
        sent_dbm = self._config.csi.probe_power_dbm
        gains = np.nan_to_num(np.abs([sample.gains(sent_dbm) for sample in samples]) ** 2)
        return make_controller(self._config.with_source("sounding-power")).planner().best_of(gains)


def _median(samples: list[Sample]) -> Real:
    """Return each receiver's middle reading, shape (K,); NaN for one that missed them all."""
    readings = np.transpose([sample.power_dbm for sample in samples])
    heard = [own[~np.isnan(own)] for own in readings]
    return np.array([np.median(own) if len(own) else np.nan for own in heard])


def _lone_peaks(power_dbm: Real) -> list[int]:
    """Return the entries whose power, shape (P, K), is a receiver's highest by far."""
    lone = np.zeros(len(power_dbm), bool)
    for powers in power_dbm.T:
        levels = np.unique(powers[~np.isnan(powers)])
        if len(levels) > 2 and levels[-1] - levels[-2] > _LONE_DB:
            lone |= powers == levels[-1]
    return list(map(int, np.flatnonzero(lone)))


def _doubt_readings(power_dbm: Real, patterns: Patterns) -> Iterator[str]:
    for user, powers in enumerate(power_dbm.T):
        heard = powers[~np.isnan(powers)]
        if len(heard) > 1 and np.ptp(heard) < _FLAT_DB and (patterns != patterns[0]).any():
            yield (
                f"receiver {user} reads {heard[0]:.2f} under every pattern; check that the meter "
                "measures anew each time, and in dBm"
            )


def _doubt_change(change_db: float) -> Iterator[str]:
    if change_db > _MOVED_DB:
        yield (
            f"the chosen pattern now reads {change_db:.1f} dB off its earlier reading; the channel "
            "has moved, or the readings need meter.average or meter.settle_ms"
        )


def _for_sounding(config: Config, *, shared_pattern: bool) -> Config:
    try:
        config.check_sounding()
    except Conflict as conflict:
        raise ConfigError(bad_value(conflict.key, conflict.value, conflict.allowed)) from None
    if shared_pattern and config.system.subcarriers > 1:
        allowed = "1 to find a null, as that search is narrowband"
        raise ConfigError(bad_value("system.subcarriers", config.system.subcarriers, allowed))
    if shared_pattern:
        system = config.system.model_copy(update={"adjustment": "one-time"})
        config = config.model_copy(update={"system": system})
    return config.with_source("sounding-channel" if config.reads_channel else "sounding-power")
