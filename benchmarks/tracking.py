"""How far below the best pattern the surface stays on a drifting channel, probes included.

python -m benchmarks.tracking [CASE ...]
"""

import sys

import numpy as np

from tests.support.drifting import (
    DIRECT_PATHS,
    GROUPS,
    drifting,
    loss_db,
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
    return [*losses, run.probes / len(run.shown), run.rounds, bool(run.doubts)]


def main() -> None:
    print("| Case | Direct | Tracking | Worst | First | Random | Probes | Rounds | Doubted |")
    print("|---" * 9 + "|")
    for name in sys.argv[1:] or CASES:
        for direct in DIRECT_PATHS:
            ours, held, chance, probes, rounds, doubted = np.transpose(
                [trial(seed, direct, *CASES[name]) for seed in range(CHANNELS)]
            )
            print(
                f"| {name} | {direct} | {ours.mean():.2f} | {ours.max():.2f} | {held.mean():.1f} "
                f"| {chance.mean():.1f} | {probes.mean():.0%} | {rounds.sum():.0f} "
                f"| {doubted.sum():.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
