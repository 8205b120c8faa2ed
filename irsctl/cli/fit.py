"""`irsctl fit`."""

import math
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli.options import ConfigOption, OutOption, PlotOption, warn
from irsctl.errors import BadInput
from irsctl.files.options import LogOptions, PairFormat, PowerUnit, ProbeAxis
from irsctl.stopping import interrupt_on_signals
from irsctl.text import printable, quote

if TYPE_CHECKING:
    from irsctl.config.loading import FitConfig
    from irsctl.model.channel import Patterns
    from irsctl.offline.fitting import FitResult, ReceiverFit

RESULT_VERSION = 1
_MOST_PLOTS = 36

PatternsOption = Annotated[
    list[str] | None,
    typer.Option(
        "--patterns",
        metavar="NAMES",
        help="The columns or arrays of states, hex or codebook indices, as in A,B or FIRST:LAST.",
    ),
]
PowerOption = Annotated[
    list[str] | None,
    typer.Option(
        "--power", metavar="NAMES", help="The columns or arrays of received power, as in A,B."
    ),
]
ChannelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--channel",
        metavar="NAMES",
        help="The arrays, columns or S-parameters of complex readings, as in S21,S31.",
    ),
]
BandOption = Annotated[
    str | None,
    typer.Option("--band", metavar="LOW:HIGH", help="The frequencies of sweeps to keep, in GHz."),
]
PairsOption = Annotated[
    PairFormat | None,
    typer.Option(
        "--pairs",
        case_sensitive=False,
        help="What an analyser's unnamed columns hold: real and imaginary, or dB or magnitude "
        "and degrees.",
    ),
]
PowerUnitOption = Annotated[
    PowerUnit | None,
    typer.Option("--power-unit", case_sensitive=False, help="The unit of the received powers."),
]
ReceiverOption = Annotated[
    str | None,
    typer.Option("--receiver", metavar="NAME", help="The column that names each row's receiver."),
]
CodebookOption = Annotated[
    Path | None,
    typer.Option("--codebook", metavar="FILE", help="The patterns that the log's indices mean."),
]
FirstIndexOption = Annotated[
    int | None,
    typer.Option(
        "--first-index",
        metavar="N",
        min=0,
        max=10**9,
        help="The index of the codebook's first pattern.",
    ),
]
ProbeAxisOption = Annotated[
    ProbeAxis | None,
    typer.Option("--probe-axis", help="The probes' axis, in arrays whose shapes leave it open."),
]
StatesOption = Annotated[
    str | None,
    typer.Option("--states", metavar="A,B", help="The log's value for each state, as in 0,180."),
]


def fit(
    files: Annotated[
        list[Path],
        typer.Argument(metavar="FILE...", help="Logs: .npz, .mat, CSV, or folders of sweeps."),
    ],
    config: ConfigOption,
    out: OutOption,
    plot: PlotOption = None,
    patterns: PatternsOption = None,
    power: PowerOption = None,
    power_unit: PowerUnitOption = None,
    receiver: ReceiverOption = None,
    codebook: CodebookOption = None,
    first_index: FirstIndexOption = None,
    probe_axis: ProbeAxisOption = None,
    states: StatesOption = None,
    channel: ChannelOption = None,
    band: BandOption = None,
    pairs: PairsOption = None,
) -> None:
    """Find channels from a log of patterns and readings."""
    interrupt_on_signals()
    import numpy as np

    from irsctl.cli.progress import progress_bar
    from irsctl.config.loading import load_fit_config
    from irsctl.files.logs import read_log
    from irsctl.files.results import is_worth_keeping
    from irsctl.offline.fitting import arrays_of, fit_all, notes_of, result_of
    from irsctl.storage.writing import PICTURES, check_output, file_kind, write_whole

    settings = load_fit_config(config)
    surface, inputs = settings.surface, [*files, config, *filter(None, [codebook])]
    for output in filter(None, [out, plot]):
        check_output(output, *inputs)
    if plot and plot.resolve() == out.resolve():
        raise BadInput("--plot and --out name the same file")
    file_kind(out, "npz")
    if plot:
        file_kind(plot, *PICTURES)
    columns = tuple(patterns or ()), tuple(power or ())
    reflection = surface.phase_states().reflection
    turned = np.angle(
        reflection / np.exp(2j * np.pi * np.arange(len(reflection)) / len(reflection))
    )
    options = LogOptions(
        *columns,
        power_unit,
        receiver,
        codebook,
        first_index,
        probe_axis,
        surface.layout(),
        states=_numbers(states),
        ideal=bool(abs(turned).max() < np.pi / 2 / len(reflection)),
        sent_dbm=settings.csi.probe_power_dbm,
        channel=tuple(channel or ()),
        subcarriers=settings.subcarriers,
        band_ghz=_band(band),
        pairs=pairs,
    )
    log = read_log(files, surface.element_count, surface.state_count, options)
    for note in log.notes:
        print(f"irsctl: note: {note}", file=sys.stderr)
    with progress_bar("fitting") as show:
        fits = fit_all(log.readings, log.receivers, settings, lambda done: show("fitting", done))
    result = result_of(fits, log.readings, settings)
    if not result.trusted and is_worth_keeping(out):  # programs read `trusted` from --out itself
        kept = out.replace(out.with_stem(f"{out.stem}.earlier"))
        warn(printable(f"this fit is doubted, so the earlier {out} was kept as {kept}"))
    with write_whole(out) as file:
        np.savez(file, version=RESULT_VERSION, **arrays_of(result))
    print(_summary(fits, result, settings), flush=True)
    warnings = notes_of(fits)
    if not log.readings.coherent and "probe_power_dbm" not in settings.csi.model_fields_set:
        warnings.append("the channels assume probes sent at 0 dBm; set csi.probe_power_dbm")
    for warning in *warnings, *result.doubts:
        warn(warning)
    if result.poorly_determined.any():
        warn(
            "the best probe was saved in its place; measure the model's pattern before you rely "
            "on it, or log more random patterns"
        )
    if plot:
        _draw(fits, settings, plot, doubted=not result.trusted)
    if not result.trusted:
        print(
            "irsctl: the readings cannot be trusted, and so neither can this fit", file=sys.stderr
        )
        raise typer.Exit(1)


def _numbers(states: str | None) -> tuple[float, ...]:
    try:
        return () if states is None else tuple(map(float, states.split(",")))
    except ValueError:
        raise BadInput(f"--states takes numbers, as in 0,180, not {quote(states)}") from None


def _band(band: str | None) -> tuple[float, float] | None:
    if band is None:
        return None
    try:
        low, high = map(float, band.split(":"))
    except ValueError:
        raise BadInput(f"--band takes GHz, as in 3.55:3.6, not {quote(band)}") from None
    return low, high


def _summary(models: dict[str, "ReceiverFit"], result: "FitResult", config: "FitConfig") -> str:
    from irsctl.files.patterns import to_hex

    sent_dbm, width = config.csi.probe_power_dbm, max(len("Receiver"), *map(len, models))
    bits, panels = config.surface.state_bits, config.surface.layout().elements_of

    def listed(name: str, pattern: "Patterns") -> str:
        return f"{name:{width}}  {' '.join(to_hex(pattern[own], bits) for own in panels)}"

    lines = [
        f"{'':{width}}          Cross-validated   Best probe    Model's best,",
        f"{'Receiver':{width}}  Probes    error, dB RMS          dBm    predicted dBm"
        "  Model   Saved",
    ]
    for name, model in models.items():
        fit, kind = model.fit, model.fit.model.replace("groups", "full")
        lines.append(
            f"{name:{width}}  {(model.series.heard & ~fit.outliers).sum():6}  {fit.error_db:15.3f}"
            f"  {model.probe_db + sent_dbm:11.2f}  {model.optimum_db + sent_dbm:15.2f}"
            f"  {kind:6}  {'model' if model.recommends_model else 'probe'}"
            + ("  poorly determined" if not model.is_sure else "")
        )
    lines += [
        f"Receiver {name}'s noise floor is at {floor_dbm:.1f} dBm."
        for name, floor_dbm in zip(models, result.floor_dbm, strict=True)
        if not math.isnan(floor_dbm)
    ]
    lines += ["", "Best probes:", *(listed(name, m.probe) for name, m in models.items())]
    if untried := [listed(n, m.optimum) for n, m in models.items() if (m.optimum != m.best).any()]:
        lines += ["", "The model's best patterns, to measure before use:", *untried]
    lines += ["", "Best patterns, for `irsctl surface set`:"]
    return "\n".join(lines + [listed(name, model.best) for name, model in models.items()])


def _draw(
    models: dict[str, "ReceiverFit"], config: "FitConfig", path: Path, *, doubted: bool
) -> None:
    import numpy as np

    from irsctl.estimation.validation import held_out_levels
    from irsctl.figures import new_figure, save

    shown, sent_dbm = list(models.items())[:_MOST_PLOTS], config.csi.probe_power_dbm
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(0.4 + rows * min(7.16 / columns, 3.4), 7.16 if columns > 1 else 4)
    part = f"; first {len(shown)} receivers" if len(shown) < len(models) else ""
    figure.suptitle(f"Each probe, predicted by a fit that left it out{part}")
    for place, (name, model) in enumerate(shown, 1):
        axes, fit = figure.add_subplot(rows, columns, place), model.fit
        predicted_db, measured_db = held_out_levels(model.series, fit)
        axes.axline(
            (np.nan_to_num(model.probe_db) + sent_dbm,) * 2, slope=1, color="0.6", linewidth=1
        )
        axes.plot(predicted_db + sent_dbm, measured_db + sent_dbm, ".", color="C0", markersize=3)
        title = f"Receiver {name}: {fit.error_db:.2f} dB RMS"
        # matplotlib's own wrapping would read a name with dollar signs as mathematics.
        axes.set_title(textwrap.fill(title, max(90 // columns, 16)), parse_math=False)
        axes.set(xlabel="Predicted power (dBm)", ylabel="Measured power (dBm)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid()
    save(figure, path, doubted=doubted)
