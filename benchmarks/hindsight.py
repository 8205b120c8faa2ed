"""What one-time adjustment gains from choosing its policy on the very states that are scored.

python -m benchmarks.hindsight

The policy is the weights that the patterns are searched with, and their shares of the blocks. Here
it also comes from as many other states. Either way the powers are solved on the scored ones.
"""

from itertools import product

import numpy as np
from scipy import stats

from irsctl.assembly import make_solver
from irsctl.config import load_config
from irsctl.offline.design import PatternSearch
from irsctl.offline.one_time import Runs
from irsctl.offline.problem import FadingStates
from irsctl.offline.solving import designer
from tests.support.harness import make_config
from tests.support.many_starts import GEOMETRIES, draw

SETS = {1000: 12, 10_000: 6}  # by their number of states


def rates(geometry: str, states: int) -> np.ndarray:
    """Return each set's sum rate under its own policy and its neighbour's; NaN if infeasible."""
    config = load_config(make_config(system={"adjustment": "one-time", "min_rate": 1.0}))
    drawn = np.split(draw(geometry, 30, SETS[states] * states), SETS[states])
    sets = [FadingStates.normalised_in_place(csi, config) for csi in drawn]
    designs = [designer(each, config)(each.goal(config)) for each in sets]
    found = []
    for number, (each, own) in enumerate(zip(sets, designs, strict=True)):
        search, policy = PatternSearch(make_solver(config)), designs[number - 1].policy
        runs = Runs(each, search, each.goal(config), config.system.block_states)
        for _, objective in policy:
            runs.add(objective)
        other = runs.share_out({run: share for run, (share, _) in enumerate(policy)})
        found.append([d.dual.sum_rate if d.dual.reach == 1 else np.nan for d in (own, other)])
    return np.array(found)


if __name__ == "__main__":
    print("| Geometry | States | Own policy | Gain over another's | Most | Another's infeasible |")
    print("|---" * 6 + "|")
    for geometry, states in product(GEOMETRIES, SETS):
        own, other = rates(geometry, states).T
        gain = (own - other)[np.isfinite(own - other)]
        half_width = stats.t.ppf(0.975, len(gain) - 1) * stats.sem(gain)
        print(
            f"| {geometry} | {states:,} | {np.nanmean(own):.3f} "
            f"| {gain.mean():.4f} ± {half_width:.4f} | {gain.max():.4f} "
            f"| {np.isnan(other).sum()} of {len(other)} |",
            flush=True,
        )
