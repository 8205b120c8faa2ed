"""The controller at very low SNR, beside `solve` and the best policy that cannot see ahead.

python -m benchmarks.low_snr

The peak is 100 times the average, and so is the bucket of the power guarantee. States are drawn
independently from 2,000 Rayleigh ones, which `solve` sees all at once.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import minimize_scalar

from irsctl import Controller, solve
from irsctl.model.channel import Real
from irsctl.model.plan import Objective
from irsctl.solvers.allocation import VALUE, allocation_table
from tests.support.harness import make_config
from tests.support.oracles import AVERAGE_W, NOISE_W

STATES, LEARNING_PASSES, SCORED_PASSES, BUCKET = 2000, 5, 50, 100
# Mean SNRs, and the last user's minimum as a share of what `solve` gives it alone.
CASES = [((-24,), 0), ((-39,), 0), *(((-24, -39), share) for share in (0.25, 0.5, 0.7, 0.8, 0.9))]


def causal_value(gains: Real, weights: tuple[float, ...]) -> float:
    """Return the highest mean weighted rate under the bucket, by policy iteration.

    Powers are whole multiples of the average. A policy knows the savings and the present gains.
    """
    levels = np.arange(BUCKET + 1)
    worth = np.zeros((len(gains), BUCKET + 1))
    for spent in levels[1:]:
        objective = Objective(True, weights, 1e-200, spent * AVERAGE_W)
        worth[:, spent] = allocation_table(gains, objective)[:, VALUE]
    ahead = levels * worth[:, 1].mean()
    while True:
        moves, earned = np.zeros((len(levels), len(levels))), np.zeros(len(levels))
        for saved in levels:
            left = np.minimum(saved + 1 - levels[: saved + 2], BUCKET)
            spent = (worth[:, : len(left)] + ahead[left]).argmax(axis=1)
            earned[saved] = worth[np.arange(len(gains)), spent].mean()
            moves[saved] = np.bincount(left[spent], minlength=len(levels)) / len(gains)
        # No policy's mean passes the largest step of one iteration, or falls below the least.
        steps = earned + moves @ ahead - ahead
        if np.ptp(steps) < 1e-6 * steps.max():
            return float(steps.max())
        equations = np.eye(len(levels)) - moves
        equations[:, 0] = 1  # the mean stands in for the value of an empty bucket, which is 0
        ahead = np.linalg.solve(equations, earned)
        ahead[0] = 0


def causal_optimum(gains: Real, min_rate: float) -> float | None:
    """Return the best sum rate with the last user's minimum met; None if no policy meets it."""
    if not min_rate:
        return causal_value(gains, (1.0,) * gains.shape[1])
    if causal_value(gains, (0.0, 1.0)) < min_rate:
        return None

    def bound(log_weight: float) -> float:
        return causal_value(gains, (1.0, np.exp(log_weight))) - np.expm1(log_weight) * min_rate

    return float(minimize_scalar(bound, bounds=(0, 8), options={"xatol": 0.03}).fun)


def case_of(snr_db: tuple[int, ...], share: float) -> tuple[np.ndarray, dict]:
    """Return direct channels, and the configuration."""
    h = np.random.default_rng(0).normal(size=(STATES, len(snr_db), 2)) @ [1, 1j] / np.sqrt(2)
    h *= np.sqrt(10 ** (np.array(snr_db) / 10) * NOISE_W / AVERAGE_W)

    def config(users: int, **system: object) -> dict:
        system |= {"users": users, "peak_power_dbm": 40}
        return make_config(system=system, surface={"elements": 1, "bits": 1})

    alone = solve(h[:, -1:], np.zeros((STATES, 1, 1)), config(1)).rate.mean()
    return h, config(len(snr_db), min_rate=[0] * (len(snr_db) - 1) + [share * alone])


def controlled(h: np.ndarray, config: dict, seed: int = 1) -> Real:
    controller, nothing = Controller(config), np.zeros((h.shape[1], 1))
    rng = np.random.default_rng(seed)
    order = np.concatenate(
        [rng.permutation(STATES) for _ in range(LEARNING_PASSES + SCORED_PASSES)]
    )
    rates = [controller.decide(h[state], nothing).rate for state in order]
    return np.mean(rates[LEARNING_PASSES * STATES :], axis=0)


def rows() -> Iterator[str]:
    yield "| Mean SNRs, dB | Minimum | Best causal policy | Controller | Its share of the minimum |"
    yield "|---" * 5 + "|"
    for snr_db, share in CASES:
        h, config = case_of(snr_db, share)
        min_rate, rate = config["system"]["min_rate"][-1], controlled(h, config)
        optimum = solve(h, np.zeros((*h.shape, 1)), config).rate.sum(axis=1).mean()
        causal = causal_optimum(np.abs(h) ** 2 / NOISE_W, min_rate)
        cells = (
            " and ".join(map(str, snr_db)),
            f"{share:.0%}" if share else "none",
            "cannot meet it" if causal is None else f"{causal / optimum:.1%}",
            f"{rate.sum() / optimum:.1%}",
            f"{rate[-1] / min_rate:.1%}" if share else "",
        )
        yield f"| {' | '.join(cells)} |"


if __name__ == "__main__":
    for row in rows():
        print(row, flush=True)
