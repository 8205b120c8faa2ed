"""Every way of measuring, through every fault of a receiver, against the truth."""

import functools
from typing import NamedTuple

import numpy as np

from irsctl.assembly import make_controller, make_sounding, sounding_setting
from irsctl.config import load_config
from irsctl.config.loading import load_bench_config, load_fit_config
from irsctl.config.sim import ReadingsTable
from irsctl.meter.simulated import room_of
from irsctl.model.channel import Reading
from irsctl.model.readings import Readings, from_dbm
from irsctl.offline.fitting import fit_all
from irsctl.procedures.optimize import NullPlanner, optimize
from irsctl.procedures.probes import Probes
from irsctl.procedures.sweep import sweep
from sim_backend.receiver import Receiver
from tests.support import bands
from tests.support.rooms import furnished
from tests.support.rounds import run
from tests.support.scenes import STATES, SYSTEM, scattered

GROUPS, SUBCARRIERS, NOISE_DB = 16, 16, 0.1
EVERY = (np.arange(1 << GROUPS)[:, None] >> np.arange(GROUPS) & 1).astype(np.uint8)


class Fault(NamedTuple):
    """`codes` name its cause. `keys` takes the dBm below which so many percent of probes lie."""

    keys: object
    codes: tuple = ()
    noise_db: float = NOISE_DB


LAG = "late", "smoothed"
FAULTS = {
    "none": Fault(lambda level: {}),
    "late": Fault(lambda level: {"late": 1}, ("late",)),
    "three late": Fault(lambda level: {"late": 3}, ("late",)),
    "light running mean": Fault(lambda level: {"running_mean": 0.1}, ("smoothed",)),
    "running mean": Fault(lambda level: {"running_mean": 0.5}, ("smoothed",)),
    "mean of four": Fault(lambda level: {"mean_of": 4}, LAG),
    "refreshes slowly": Fault(lambda level: {"refresh_every": 2}, LAG),
    "one answer": Fault(lambda level: {"constant": True}, ("unchanged",), 0),
    "sticks": Fault(lambda level: {"stuck_after": 25}, ("stuck", "unchanged")),
    "only noise": Fault(lambda level: {"constant": True}, ("unchanged",), 0.5),
    "no minus sign": Fault(lambda level: {"unsigned": True}, ("level",)),
    "missing": Fault(lambda level: {"missing": 0.1}, ("missing",)),
    "goes blank": Fault(lambda level: {"blank_after": 25}, ("missing",)),
    "0 dBm": Fault(lambda level: {"sentinel": 0.05}),
    "-127 dBm": Fault(lambda level: {"sentinel": 0.05, "sentinel_dbm": -127}),
    "jumps": Fault(lambda level: {"jump": 0.05}),
    "blocked at first": Fault(lambda level: {"blocked_for": 5}),
    "step": Fault(lambda level: {"step_after": 20, "step_db": -6}, ("step",)),
    "drift": Fault(lambda level: {"drift_db": 1.5}, ("drift",)),
    "whole dB": Fault(lambda level: {"whole_db": True}, ("loss",), 0.5),
    "noise floor": Fault(lambda level: {"noise_floor_dbm": level(20)}, ("floor",)),
    "hard floor": Fault(lambda level: {"least_dbm": level(30)}, ("floor",)),
    "clipping": Fault(lambda level: {"most_dbm": level(75)}, ("clipped",)),
}


class Outcome(NamedTuple):
    """`loss_db` is against what was wanted, and `error_db` that of the figures that were stated."""

    loss_db: float
    error_db: float
    doubts: list
    readings: int
    error_bar_db: float = np.nan

    @property
    def codes(self):
        return {doubt.code for doubt in self.doubts}

    def verdict(self, fault):
        """It must be right with no false cause, or else name the true one."""
        _, codes, noise_db = FAULTS[fault]
        if self.codes & set(codes):
            return "doubted"
        most_db = 0.5 if noise_db < 0.5 else 1
        if not (self.loss_db < most_db and abs(self.error_db) < most_db):
            return "wrong"
        return "false doubt" if self.doubts else "corrected"


class World:
    """A still channel, shape (F, 1 + G), behind a receiver with a fault."""

    def __init__(self, fault, seed, wide=False):
        self.channel = scattered(seed, (-30, -10)[seed % 2], GROUPS)[None]
        if wide:
            self.channel = 10 * bands.off_grid(seed, "rising", GROUPS)[2:-2:3]
        self.rng, self.taken = np.random.default_rng([seed, 4]), 0
        self.usual_dbm = self.true_dbm(self.random(400))
        keys, _, noise_db = FAULTS[fault]
        self.flaws = ReadingsTable(
            **keys(lambda share: np.percentile(self.usual_dbm, share).item())
        )
        self._receiver = Receiver(self.flaws, 0, noise_db, seed)

    def random(self, count):
        return self.rng.integers(2, size=(count, GROUPS), dtype=np.uint8)

    def received(self, patterns):
        return self.channel[:, 0] + STATES[patterns] @ self.channel[:, 1:].T

    def true_dbm(self, patterns):
        return 10 * np.log10(np.mean(abs(self.received(patterns)) ** 2, axis=-1))

    def loss_db(self, pattern):
        """Over a band, a strong signal's rate goes by the subcarriers' mean in dB."""
        every, own = (np.log10(abs(self.received(p))).mean(axis=-1) for p in (EVERY, pattern))
        return 20 * (every.max() - own)

    def measure(self, pattern):
        self.taken += 1
        if len(self.channel) > 1:
            return self._receiver.read(self.received(pattern)[None])
        return from_dbm(self._receiver.power_dbm(self.received(pattern)), 0)


@functools.cache
def _parts(wide=False, mode="rounds"):
    system = SYSTEM | {"subcarriers": SUBCARRIERS if wide else 1, "noise_dbm": -120}
    csi = {"source": "sounding-channel" if wide else "sounding-power"}
    tables = {"surface": {"elements": GROUPS, "bits": 1}, "sounding": {"mode": mode}}
    config = load_config(tables | {"system": system, "csi": csi})
    return config, sounding_setting(config), make_controller(config)


def _optimized(world, planner=None):
    _, setting, controller = _parts(wide := len(world.channel) > 1)
    found = run(
        optimize(setting, planner or controller.planner(), Probes(None, coherent=wide)),
        world.measure,
    )
    (pattern,), (_, (gain_db,), (error_db,)) = found.round.patterns, found.confirmation
    true_db = world.true_dbm(pattern) - world.true_dbm(setting.off)
    return pattern, Outcome(
        world.loss_db(pattern), gain_db - true_db, found.doubts, world.taken, error_db
    )


def in_a_round(fault, seed):
    return _optimized(World(fault, seed))[1]


def over_a_band(fault, seed):
    return _optimized(World(fault, seed, wide=True))[1]


def for_a_null(fault, seed):
    """Wanted: 25 dB below a typical pattern, which the best of as many random ones rarely is."""
    pattern, outcome = _optimized(world := World(fault, seed), NullPlanner(STATES))
    return outcome._replace(loss_db=world.true_dbm(pattern) - np.median(world.usual_dbm) + 25)


def in_a_furnished_room(seed):
    """256 elements among horns and walls, with coupling and dead ones. It gives no loss."""
    config = load_bench_config(furnished(seed)).with_source("sounding-power")
    room, setting, probes = room_of(config), sounding_setting(config), Probes(None, coherent=False)
    found = run(
        optimize(setting, make_controller(config).planner(), probes),
        lambda pattern: from_dbm(
            room.power_dbm(room.reflection[pattern]), config.csi.probe_power_dbm
        ),
    )
    _, (gain_db,), (error_db,) = found.confirmation
    before, after = (
        room.true_dbm(room.reflection[own])[0] for own in (setting.off, *found.round.patterns)
    )
    return Outcome(np.nan, gain_db - after + before, found.doubts, probes.taken, error_db)


def in_a_sweep(fault, seed):
    """A floor that adds to readings is part of what a sweep measures, as no model tells of it."""
    world = World(fault, seed)
    codebook, off, probes = (
        world.random(40),
        np.zeros(GROUPS, np.uint8),
        Probes(None, coherent=False),
    )
    swept = run(sweep(probes, codebook, off, lambda gains: int(gains.argmax()), {}), world.measure)
    true_dbm = world.true_dbm(np.vstack((codebook, off)))
    if (floor_dbm := world.flaws.noise_floor_dbm) is not None:
        true_dbm = 10 * np.log10(10 ** (true_dbm / 10) + 10 ** (floor_dbm / 10))
    _, (gain_db,), (error_db,) = swept.confirmation
    loss_db = true_dbm[:-1].max() - true_dbm[swept.best]
    gain_error_db = gain_db - true_dbm[swept.best] + true_dbm[-1]
    return Outcome(loss_db, gain_error_db, swept.doubts, world.taken, error_db)


def in_a_log(fault, seed):
    world = World(fault, seed)
    patterns = world.random(8 * GROUPS)
    readings = Readings(patterns, np.array([*map(world.measure, patterns)]), coherent=False)
    config = load_fit_config({"surface": {"elements": GROUPS, "bits": 1}})
    (found,) = fit_all(readings, ["0"], config).values()
    return Outcome(world.loss_db(found.best), 0, found.doubts, world.taken)


def when_tracking(fault, seed, steps=240):
    """The channel moves after the first round. Wanted: to stay within 1 dB of the best."""
    world, (config, _, controller) = World(fault, seed), _parts(mode="track")
    sounding, losses_db, doubts = make_sounding(config, controller, seed), [], set()
    scale = 0.012 * np.sqrt(np.mean(abs(world.channel[0, 1:]) ** 2))
    while not (channel := sounding.update(Reading(world.measure(sounding.request.pattern)))):
        pass
    for step in range(1, steps + 1):
        channel = sounding.update(Reading(world.measure(sounding.request.pattern))) or channel
        world.channel = world.channel + scale * world.rng.normal(size=2 * GROUPS + 2).view(complex)
        if step % (steps // 4) == 0:
            losses_db.append(world.loss_db(channel.measured.patterns[0]))
            doubts |= set(sounding.doubts())
    return Outcome(np.mean(losses_db) - 0.5, 0, list(doubts), world.taken)


MODES = {
    "sweep": in_a_sweep,
    "round": in_a_round,
    "band": over_a_band,
    "null": for_a_null,
    "track": when_tracking,
    "fit": in_a_log,
}
# Complex readings are not in dBm, so they have no sign to lose.
CELLS = [
    (mode, fault)
    for mode in MODES
    for fault in FAULTS
    if (mode, fault) != ("band", "no minus sign")
]
