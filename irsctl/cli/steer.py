"""`irsctl steer`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli.options import PLACE, ConfigOption, PlotOption, bearings, check_outputs, warn
from irsctl.errors import BadInput
from irsctl.stopping import interrupt_on_signals
from irsctl.text import printable, quote

if TYPE_CHECKING:
    from irsctl.lab.steering import Lobe
    from irsctl.model.geometry import Bearing

_CAUSES = {
    "mirror": "one bit gives a mirror lobe",
    "grating": "the pitch gives a grating lobe",
    "side": "there is another lobe",
}


def steer(
    config: ConfigOption,
    source: Annotated[str, typer.Option("--from", metavar=PLACE, help="The transmitter.")],
    to: Annotated[
        str,
        typer.Option(metavar=PLACE, help="The receiver. A range, -60:60:5, gives a codebook."),
    ],
    out: Annotated[
        Path | None,
        typer.Option(
            "--out", "-o", metavar="FILE", help="Write the patterns: .npz, or .txt of hex."
        ),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Open no board.")] = False,
    plot: PlotOption = None,
) -> None:
    """Set the pattern that sends a wave from one direction to another.

    Both point from the surface to the antenna. Seen from the front, AZ is degrees to the right, EL
    is degrees up, and M is the distance in metres; without it the wave is plane. A mirror sends
    --from -30 to --to 30. A codebook opens no board.
    """
    interrupt_on_signals()
    from rich.console import Console
    from threadpoolctl import threadpool_limits

    from irsctl.config.loading import load_surface_config
    from irsctl.files.patterns import to_hex
    from irsctl.lab.codebook import ENDINGS, save_codebook
    from irsctl.lab.steering import Reflector, describe
    from irsctl.monitor.picture import print_picture
    from irsctl.storage.writing import PICTURES

    (origin, *more), targets = bearings("--from", source), bearings("--to", to)
    if more:
        raise BadInput(f"--from {quote(source)}: only --to may be a range")
    table = load_surface_config(config, {}).surface
    check_outputs([(out, ENDINGS), (plot, PICTURES)], config)
    reflector, layout = Reflector(table, origin), table.layout()
    patterns = reflector.aim(targets)
    beams = list(zip(patterns, targets, strict=True))
    with threadpool_limits(1):  # on products this small, threads only wait for each other
        gains = [float(reflector.gain_db(pattern, *target)) for pattern, target in beams]
        rivals = [reflector.rival(*beam) for beam in beams]
    if out:
        save_codebook(out, patterns, origin, targets, table.state_bits)

    if len(targets) == 1:
        print(f"From {describe(origin)} to {describe(targets[0])}:")
        print(f"  {gains[0]:.1f} dB against a perfect reflector, as modelled")
        print(f"  {to_hex(patterns[0], table.state_bits)}")
        states = dict(enumerate(patterns[0].tolist()))
        print_picture(Console(highlight=False), states, layout, table.state_bits)
    else:
        print(f"{len(targets)} beams from {describe(origin)}, as modelled:\n")
        _print_beams(targets, gains, rivals)
    if out:
        print(f"Wrote {printable(str(out))}.", flush=True)
    _warn_of_rivals(rivals)
    if layout.shape[0] == 1 and not table.shape and not table.panels:
        warn("the elements are taken to lie in one row; if they do not, set surface.shape")
    if plot:
        from irsctl.figures import save
        from irsctl.lab.plots import draw_beam, draw_codebook

        if len(targets) == 1:
            save(draw_beam(reflector, *beams[0], layout), plot)
        else:
            save(draw_codebook(reflector, patterns, targets), plot)
    if len(targets) == 1 and not dry_run:
        from irsctl.surface.inspection import reach, require_up

        with reach(config, {}) as (_, surface):
            surface.show(patterns[0])
            require_up(surface)
        print("The surface acknowledged it.")
    elif not (out or plot or dry_run):
        warn("a codebook is not shown on the surface; keep it with --out for `irsctl sweep`")


def _print_beams(
    targets: Sequence["Bearing"], gains: Sequence[float], rivals: Sequence["Lobe | None"]
) -> None:
    from irsctl.lab.steering import describe

    print("Entry  Azimuth  Elevation  Gain, dB  Rival lobe")
    for entry, (target, gain, rival) in enumerate(zip(targets, gains, rivals, strict=True)):
        line = f"{entry:5}  {target.azimuth_deg:7g}  {target.elevation_deg:9g}  {gain:8.1f}"
        if rival:
            level = round(rival.above_beam_db, 1) + 0.0
            line += f"  {rival.kind}, {level:+.1f} dB at {describe(rival.bearing, 0)}"
        print(line)
    print("\nGains are against a perfect reflector.")


def _warn_of_rivals(rivals: Sequence["Lobe | None"]) -> None:
    from irsctl.lab.steering import RIVAL_WITHIN_DB, describe

    for kind, cause in _CAUSES.items():
        lobes = [rival for rival in rivals if rival and rival.kind == kind]
        if lobes and len(rivals) == 1:
            level = round(lobes[0].above_beam_db, 1) + 0.0
            warn(f"{cause} at {describe(lobes[0].bearing, 0)}, {level:+.1f} dB against the beam")
        elif lobes:
            strength = f"at most {RIVAL_WITHIN_DB:g} dB below the beam"
            warn(f"in {len(lobes)} of {len(rivals)} entries, {cause} {strength}")
