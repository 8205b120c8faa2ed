"""How far below the best pattern the surface stays on a drifting channel, probes included.

python -m benchmarks.tracking [CASE ...]

"Over" is the share of the time in which the last 300 steps lost over 1.5 dB, and "Undoubted" the
share of that time with no doubt. "False alarms" is the share of the time under 1 dB with a doubt.
"""

import sys

import numpy as np

from tests.support.drifting import (
    DIRECT_PATHS,
    GROUPS,
    drifting,
    loss_db,
    sustained_loss_db,
    track,
    whole_db,
    with_phase,
)

CHANNELS, STEPS = 50, 3000
# The steps within which the channel changes, its users, and how it is tracked.
CASES = {
    "powers": (3000, 1, {"read": whole_db}),
    "complex": (3000, 1, {"read": with_phase}),
    "two-users": (3000, 2, {"scheme": "tdma", "objective": "max-min"}),
    "faster": (1000, 1, {}),
    "still": (np.inf, 1, {}),
}


def trial(seed: int, direct: str, span: float, users: int, settings: dict) -> list[float]:
    gains = drifting(seed, direct, STEPS, span, users)
    run = track(gains, seed=seed, **settings)
    # With a pattern for each user, a user's own slots count.
    own = [np.flatnonzero(run.turns == user) for user in range(users)]
    losses = [
        np.mean([loss_db(gains[run.start + at], rows(at, k), k, 23) for k, at in enumerate(own)])
        for rows in (
            lambda at, user: run.shown[at],
            lambda at, user: np.tile(run.decided[0, user], (len(at), 1)),
            lambda at, user: np.random.default_rng(seed).integers(2, size=(len(at), GROUPS)),
        )
    ]
    sustained_db, doubted = sustained_loss_db(gains, run)
    high, low = sustained_db > 1.5, sustained_db < 1
    shares = np.mean([high, high & ~doubted, low, low & doubted], axis=1)
    return [*losses, run.probes / len(run.shown), run.rounds, bool(run.doubts), *shares]


def share(part: np.ndarray, whole: np.ndarray) -> str:
    return f"{part.sum() / whole.sum():.1%}" if whole.any() else "-"


def main() -> None:
    print(
        "| Case | Direct | Tracking | Worst | First | Random | Probes | Rounds | Doubted "
        "| Over | Undoubted | False alarms |"
    )
    print("|---" * 12 + "|")
    for name in sys.argv[1:] or CASES:
        for direct in DIRECT_PATHS:
            ours, held, chance, probes, rounds, doubted, high, silent, low, alarms = np.transpose(
                [trial(seed, direct, *CASES[name]) for seed in range(CHANNELS)]
            )
            print(
                f"| {name} | {direct} | {ours.mean():.2f} | {ours.max():.2f} | {held.mean():.1f} "
                f"| {chance.mean():.1f} | {probes.mean():.0%} | {rounds.sum():.0f} "
                f"| {doubted.sum():.0f} | {high.mean():.1%} | {share(silent, high)} "
                f"| {share(alarms, low)} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
