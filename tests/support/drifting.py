"""A channel that drifts while it is sounded, and how far below the best the surface stays."""

from typing import NamedTuple

import numpy as np

from irsctl.assembly import make_controller, make_sounding
from irsctl.config import load_config
from irsctl.control.loop import IdealTestbed, Loop
from irsctl.model.channel import Reading
from irsctl.model.doubts import sentences
from tests.support.harness import make_config
from tests.support.oracles import best_two_state_gain

GROUPS, SIGNS, AMPLITUDE = 32, np.array([1.0, -1.0]), 3e-6
# Against one group's path. A random pattern then loses about 14 and 4 dB.
DIRECT_PATHS = {"weak": 1.0, "strong": 30.0}


def drifting(seed, direct, steps, span=3000, users=1):
    """Return gains, shape (steps, K, 1 + G), whose correlation falls to 1/e within `span` steps."""
    rng, kept = np.random.default_rng([seed, 7]), np.exp(-1 / span)
    gains = rng.normal(scale=0.5**0.5, size=(steps, users, 2 + 2 * GROUPS)).view(complex)
    gains[0, :, 0] /= np.abs(gains[0, :, 0])
    for step in range(1, steps):
        gains[step] = kept * gains[step - 1] + np.sqrt(1 - kept**2) * gains[step]
    gains[..., 0] *= DIRECT_PATHS[direct]
    return AMPLITUDE * gains


def received(gains, patterns):
    return gains[..., 0] + (gains[..., 1:] * SIGNS[patterns]).sum(axis=-1)


def whole_db(values, rng):
    """Return amplitudes as a receiver reports them: 0.5 dB of noise, rounded to whole dB."""
    level_db = 20 * np.log10(np.abs(values)) + rng.normal(scale=0.5, size=values.shape)
    return 10 ** (np.round(level_db) / 20) + 0j


def with_phase(values, rng):
    return whole_db(values, rng) * np.exp(
        1j * (np.angle(values) + rng.normal(0, 0.06, len(values)))
    )


def any_phase(values, rng):
    """As from a receiver that shares no oscillator with the transmitter."""
    return whole_db(values, rng) * np.exp(2j * np.pi * rng.random(len(values)))


class Run(NamedTuple):
    """`shown` and `decided` are the patterns at each step, from the first decision on.

    `turns` says which of the decided patterns the one shown stands in for. `said` has the
    doubts of each step as one text, and `sounding` says whether a round was under way.
    """

    start: int
    shown: np.ndarray
    decided: np.ndarray
    probes: int
    decisions: list
    rounds: int
    doubts: list
    turns: np.ndarray
    said: list
    sounding: np.ndarray

    def doubted(self, words=""):
        """Return for each step whether there was a doubt with these words."""
        return np.array([bool(text) and words in text for text in self.said])


def tracking_config(users=1, source="sounding-power", drop_db=3, **system):
    tables = {"csi": {"source": source}, "sounding": {"mode": "track", "drop_db": drop_db}}
    surface = {"elements": GROUPS, "bits": 1}
    return load_config(make_config(system=system | {"users": users}, surface=surface, **tables))


def track(gains, read=whole_db, seed=0, **settings):
    """A step is one `check_s`. The surface shows a probe whenever the estimator would take one."""
    source = "sounding-channel" if read in (with_phase, any_phase) else "sounding-power"
    config = tracking_config(gains.shape[1], source, **settings)
    controller, rng = make_controller(config), np.random.default_rng([seed, 8])
    tracking = make_sounding(config, controller, seed)
    loop = Loop(config.system.scheme, tracking, controller, IdealTestbed())
    shown, decided, decisions, held, due, probes, rounds = [], [], [], None, 0.0, 0, 0
    turns, said, sounding = [], [], []
    for step, now in enumerate(gains):
        turn = 0 if held is None else step % len(held)
        pattern = None if held is None else held[turn]
        if step >= due:
            pattern, was_tracking = tracking.request.pattern, tracking.report.rest > 0
            # An alternative pattern may well be nearer to another user's than to its own.
            turn = tracking.request.entry if was_tracking else turn
            decision = loop.take(Reading(read(received(now, pattern), rng)[:, None]))
            if decision is not None:
                held = decision.patterns
                decisions.append(decision)
            due, probes = due + max(tracking.report.rest, 1), probes + (held is not None)
            rounds += was_tracking and not tracking.report.rest
        if held is not None:
            shown.append(pattern)
            decided.append(held)
            turns.append(turn)
            said.append("; ".join(sentences(tracking.doubts(), 1)))
            sounding.append(not tracking.report.rest)
    figures = (
        probes,
        decisions,
        rounds,
        sentences(tracking.doubts(), 1),
        np.array(turns),
        said,
        np.array(sounding),
    )
    return Run(len(gains) - len(shown), np.array(shown), np.array(decided), *figures)


def losses_db(gains, patterns):
    """Return how far each pattern, (T, G), is below the best for its gains, (T, 1 + G)."""
    best = [best_two_state_gain(now[0], now[1:], SIGNS) for now in gains]
    return 10 * np.log10(best / np.abs(received(gains, patterns)) ** 2)


def loss_db(gains, patterns, user=0, every=7):
    """Return the mean of how far a user is below its best; `patterns` are for the last steps."""
    return losses_db(gains[-len(patterns) :: every, user], patterns[::every]).mean()


def sustained_loss_db(gains, run, words="", window=300, every=5):
    """Return the worst user's mean loss over the last `window` steps, and whether it was doubted.

    Both are for one step in `every`. Steps within a round, which has its own doubt, are left out.
    """
    steps = np.flatnonzero(~run.sounding)[::every]
    users = run.turns[steps]
    losses = losses_db(gains[run.start + steps, users], run.shown[steps])
    box = np.ones(min(window // every, len(steps)))
    means = [
        np.convolve(losses * own, box, "valid") / np.convolve(own, box, "valid").clip(1)
        for own in (users == user for user in range(gains.shape[1]))
    ]
    return np.max(means, axis=0), run.doubted(words)[steps[len(box) - 1 :]]
