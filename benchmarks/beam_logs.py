"""Whether `fit` keeps the best beam of real sweeps: 128 random beams at each angle of a turntable.

python -m benchmarks.beam_logs DATA.npz

The file holds `patterns` (beams, 100), `centi_dbm` (beams, angles) and `table_deg`, from the
measurements of Rossanese et al., arXiv:2207.07121.
"""

import sys
import warnings

import numpy as np

from irsctl import fit

BEAMS = 128
SURFACE = {"shape": [10, 10], "pitch_mm": [28.28, 28.28], "carrier_ghz": 5.3}
SURFACE["states"] = [[0, 360 * state / 7] for state in range(7)]


def main(path: str) -> None:
    data, below_db, untrusted, own = np.load(path), [], 0, 0
    for angle, power_dbm in enumerate(data["centi_dbm"].T / 100):
        rows = np.sort(np.random.default_rng(angle).choice(len(power_dbm), BEAMS, replace=False))
        with warnings.catch_warnings(action="ignore"):
            result = fit(data["patterns"][rows], power_dbm[rows], {"surface": SURFACE})
        logged = power_dbm[rows][(data["patterns"][rows] == result.patterns).all(axis=1)]
        own, untrusted = own + (not len(logged)), untrusted + (not result.trusted)
        below_db += [power_dbm[rows].max() - logged.max()] if len(logged) else []
    print(f"{len(below_db)} logs kept a logged beam, at most {max(below_db):.2f} dB below the best")
    print(f"{own} got the model's pattern, and {untrusted} were not trusted")


if __name__ == "__main__":
    main(*sys.argv[1:])
