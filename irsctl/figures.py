"""The look that all figures share, and how they are saved. matplotlib is imported on first use."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from irsctl.storage.writing import PICTURES, file_kind, write_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999"
PAGE_WIDTH_IN = 7.16  # both columns of an IEEE paper; the text is sized for printing at this width

_STYLE: dict[Any, Any] = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "figure.titlesize": 9.5,
    "figure.titleweight": "bold",
    "figure.labelsize": 7,
    "legend.fontsize": 7.5,
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 4,
    "axes.linewidth": 0.6,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "0.88",
    "grid.linewidth": 0.5,
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "svg.fonttype": "none",  # text stays editable
    "svg.hashsalt": "irsctl",
}
_UNDATED: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}


def new_figure(height_in: float, width_in: float = PAGE_WIDTH_IN) -> "Figure":
    """Return an empty figure with a constrained layout, and put the style in force."""
    from matplotlib import rcParams, rcsetup
    from matplotlib.figure import Figure

    rcParams.update(_STYLE)
    rcParams["axes.prop_cycle"] = rcsetup.cycler(color=COLOURS)
    return Figure(figsize=(width_in, height_in), layout="constrained")


def save(figure: "Figure", path: Path, *, doubted: bool = False) -> None:
    """Write PNG, PDF or SVG, as the name ends. The same figure gives the same bytes."""
    kind = file_kind(path, *PICTURES)
    if doubted:  # a figure travels without the warnings
        figure.supylabel("Doubted readings: do not rely on them", color=COLOURS[1], size=9)
    with write_whole(path) as file:
        figure.savefig(file, format=kind, dpi=150, metadata=_UNDATED.get(kind))
