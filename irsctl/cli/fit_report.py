"""What `irsctl fit` prints and draws."""

import math
from collections.abc import Mapping
from typing import BinaryIO

from irsctl.config.loading import FitConfig
from irsctl.offline.log_model import ReceiverModel
from irsctl.patterns.hexadecimal import to_hex

_MOST_PLOTS = 36


def summary(models: Mapping[str, ReceiverModel], config: FitConfig) -> str:
    sent_dbm, width = config.csi.probe_power_dbm, max(len("Receiver"), *map(len, models))
    lines = [
        f"{'':{width}}          Cross-validated   Best probe   Best pattern,",
        f"{'Receiver':{width}}  Probes    error, dB RMS          dBm   predicted dBm",
    ]
    for name, model in models.items():
        fit = model.fit
        lines.append(
            f"{name:{width}}  {len(fit.measured_db):6}  {fit.error_db:15.3f}"
            f"  {fit.measured_db.max() + sent_dbm:11.2f}  {fit.best_db + sent_dbm:14.2f}"
            + ("  poorly determined" if fit.doubts() else "")
        )
    lines += ["", "Best patterns, for `irsctl surface set`:"]
    bits, panels = config.surface.state_bits, config.surface.layout().elements_of
    for name, model in models.items():
        lines.append(f"{name:{width}}  {' '.join(to_hex(model.best[own], bits) for own in panels)}")
    return "\n".join(lines)


def draw(models: Mapping[str, ReceiverModel], config: FitConfig, file: BinaryIO, kind: str) -> None:
    from matplotlib.figure import Figure

    shown, sent_dbm = list(models.items())[:_MOST_PLOTS], config.csi.probe_power_dbm
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = Figure(figsize=(max(3.8 * columns, 5), 0.5 + 3.8 * rows), layout="constrained")
    part = f"; first {len(shown)} receivers" if len(shown) < len(models) else ""
    figure.suptitle(f"Each probe, predicted by a fit that left it out{part}")
    for place, (name, model) in enumerate(shown, 1):
        axes, fit = figure.add_subplot(rows, columns, place), model.fit
        measured_dbm = fit.measured_db + sent_dbm
        axes.axline((measured_dbm[0],) * 2, slope=1, color="0.6", linewidth=1)
        axes.plot(fit.held_out_db + sent_dbm, measured_dbm, ".", color="#0072B2", markersize=4)
        title = f"Receiver {name}: {fit.error_db:.2f} dB RMS"
        axes.set_title(title, parse_math=False, fontsize=10, wrap=True)
        axes.set(xlabel="Predicted power (dBm)", ylabel="Measured power (dBm)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid(alpha=0.3)
    figure.savefig(file, format=kind, dpi=120)
