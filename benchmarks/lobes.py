"""The model behind `irsctl steer`, against beams that were measured on a real tile.

python -m benchmarks.lobes FILE.npz [PLOT.png]

The file holds `gain_db` (beams, positions), `aimed_deg` and `receiver_deg`, from
measurements/ff_singletile/tx_120_VV of jimrains/OpenRIS; see docs/bench.md.
"""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from irsctl.config.surface import SurfaceTable
from irsctl.figures import save
from irsctl.lab.steering import Reflector
from irsctl.model.geometry import Bearing

TILE = SurfaceTable(driver="openris", carrier_ghz=3.58)
DISTANCE_M, TRANSMITTER_DEG = 8.3, 30
WITHIN_DEG = 3.0  # the receiver's positions are this far apart


def model(data, transmitter_deg):
    """Return the modelled gains like `gain_db`, and each beam's rival lobe in degrees, or NaN."""
    reflector = Reflector(TILE, Bearing(transmitter_deg, 0, DISTANCE_M))
    targets = [Bearing(float(aim), 0, DISTANCE_M) for aim in data["aimed_deg"]]
    patterns = reflector.aim(targets)
    rivals = [reflector.rival(*beam) for beam in zip(patterns, targets, strict=True)]
    gain_db = reflector.gain_db(patterns, data["receiver_deg"], 0, DISTANCE_M)
    return gain_db, np.array([rival.bearing.azimuth_deg if rival else np.nan for rival in rivals])


def main(path: str, plot: str | None = None) -> None:
    data = np.load(path)
    aimed, angles, measured = data["aimed_deg"], data["receiver_deg"], data["gain_db"]
    peaks = angles[measured.argmax(axis=1)]
    modelled, rivals = model(data, TRANSMITTER_DEG)
    print("Aimed  Model's peak  Rival lobe  Measured peak  (degrees)")
    for row in zip(aimed, angles[modelled.argmax(axis=1)], rivals, peaks, strict=True):
        print("{:5.0f}  {:12.0f}  {:10.1f}  {:13.0f}".format(*row))
    for name, side in ("The model", 1), ("With the transmitter on the wrong side", -1):
        gain_db, rivals = model(data, side * TRANSMITTER_DEG)
        lobes = np.array([angles[gain_db.argmax(axis=1)], rivals])
        hits = np.nanmin(np.abs(lobes - peaks), axis=0) <= WITHIN_DEG
        pairs = zip(10 ** (gain_db / 20), 10 ** (measured / 20), strict=True)
        correlation = np.mean([np.corrcoef(pair)[0, 1] for pair in pairs])
        print(
            f"{name}: {hits.sum()} of {len(hits)} peaks within {WITHIN_DEG:g} degrees of a lobe; "
            f"mean correlation of amplitudes {correlation:.2f}"
        )
    if plot:
        figure = Figure(figsize=(12, 9), layout="constrained")
        for beam, aim in enumerate(aimed):
            axes = figure.add_subplot(4, 3, beam + 1, title=f"Aimed at {aim:g}", ylim=(-30, 2))
            for label, gain_db in ("Measured", measured[beam]), ("Model", modelled[beam]):
                axes.plot(angles, gain_db - gain_db.max(), label=label)
        figure.legend(*axes.get_legend_handles_labels(), loc="lower right")
        figure.supxlabel("Azimuth (degrees)")
        figure.supylabel("Power against the peak (dB)")
        save(figure, Path(plot))


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else sys.exit(__doc__)
