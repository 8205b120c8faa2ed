"""`irsctl fit`."""

import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from irsctl.cli.options import ConfigOption, OutOption, PlotOption
from irsctl.errors import BadInput
from irsctl.files.options import LogOptions, PairFormat, PowerUnit, ProbeAxis
from irsctl.stopping import interrupt_on_signals
from irsctl.text import quote

if TYPE_CHECKING:
    from irsctl.config.loading import FitConfig
    from irsctl.files.logs import ProbeLog
    from irsctl.model.channel import Patterns
    from irsctl.offline.log_model import ReceiverModel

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

    from irsctl.config.loading import load_fit_config
    from irsctl.files.logs import read_log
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
    models = _model_all(log, settings)

    channels = np.array([[model.channel for model in models.values()]])
    with write_whole(out) as result:
        np.savez(
            result,
            version=RESULT_VERSION,
            h=channels[..., 0],
            cascaded=channels[..., 1:],
            patterns=np.array([model.best for model in models.values()]),
            model_patterns=np.array([model.optimum for model in models.values()]),
            error_db=np.array([model.fit.error_db for model in models.values()]),
            poorly_determined=np.array([bool(model.fit.doubts) for model in models.values()]),
            receivers=np.array(log.receivers),
            **_further_arrays(log, models, settings),
        )
    print(_summary(models, settings), flush=True)
    _warn(models, settings, by_powers=not log.readings.coherent)
    if plot:
        _draw(models, settings, plot)
    if any(model.fit.faults for model in models.values()):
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


def _further_arrays(
    log: "ProbeLog", models: dict[str, "ReceiverModel"], config: "FitConfig"
) -> dict[str, Any]:
    import numpy as np

    from irsctl.model.coupling import SURROUNDINGS

    hertz = log.readings.hertz
    arrays: dict[str, Any] = {} if hertz is None else {"frequency_hz": hertz}
    if any(model.coupled for model in models.values()):
        plain = config.surface.phase_states().reflection.reshape(2, 1, 1, 1, 1) * np.ones(
            SURROUNDINGS
        )
        each = [
            (model.coupled.gains, model.coupled.tables)
            if model.coupled
            else (np.atleast_2d(model.channel)[None], plain[None])
            for model in models.values()
        ]
        arrays["coupled_gains"], arrays["coupling"] = map(np.concatenate, zip(*each, strict=True))
        arrays["coupling_shape"] = config.surface.layout().shape
    return arrays


def _model_all(log: "ProbeLog", config: "FitConfig") -> dict[str, "ReceiverModel"]:
    from irsctl.cli.progress import progress_bar
    from irsctl.model.readings import to_dbm
    from irsctl.offline.log_model import model_receiver
    from irsctl.offline.log_responses import model_responses

    patterns, values, coherent, hertz, *_ = log.readings
    power_dbm = to_dbm(values, config.csi.probe_power_dbm)
    models: dict[str, ReceiverModel] = {}
    with progress_bar("fitting") as show:

        def progress(done: float) -> None:
            show("fitting", (len(models) + done) / len(log.receivers))

        for own, name in enumerate(log.receivers):
            try:
                models[name] = (
                    model_receiver(patterns, power_dbm[:, own], config, progress)
                    if not coherent
                    else model_responses(patterns, values[:, own], hertz, config, progress)
                )
            except BadInput as error:
                raise BadInput(f"receiver {name}: {error}") from None
    return models


def _warn(models: dict[str, "ReceiverModel"], config: "FitConfig", *, by_powers: bool) -> None:
    warnings = list(dict.fromkeys(note for model in models.values() for note in model.notes))
    if by_powers and "probe_power_dbm" not in config.csi.model_fields_set:
        warnings.append("the channels assume probes sent at 0 dBm; set csi.probe_power_dbm")
    warnings += [
        f"receiver {name} drifts by {model.fit.drift_db:+.2f} dB against the model through the "
        "log, so later readings may miss by that much, and not only by the stated error"
        for name, model in models.items()
        if model.fit.drift_db
    ]
    for name, model in models.items():
        warnings += [f"receiver {name}: {fault}" for fault in model.fit.faults + model.fit.repairs]
    doubted = {name: doubts for name, model in models.items() if (doubts := model.fit.doubts)}
    for name, doubts in doubted.items():
        warnings.append(f"receiver {name}'s best pattern is poorly determined: {'; '.join(doubts)}")
    if doubted:
        warnings.append(
            "the best probe was saved in its place; measure the model's pattern before you rely "
            "on it, or log more random patterns"
        )
    for warning in warnings:
        print(f"irsctl: warning: {warning}", file=sys.stderr)


def _summary(models: dict[str, "ReceiverModel"], config: "FitConfig") -> str:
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
        fit, kind = model.fit, model.fit.estimate.model.replace("groups", "full")
        lines.append(
            f"{name:{width}}  {len(fit.measured_db) + fit.untested:6}  {fit.error_db:15.3f}"
            f"  {fit.probe_db + sent_dbm:11.2f}  {fit.optimum_db + sent_dbm:15.2f}"
            f"  {kind:6}  {'model' if fit.trusted else 'probe'}"
            + ("  poorly determined" if fit.doubts else "")
        )
    lines += ["", "Best probes:", *(listed(name, m.probe) for name, m in models.items())]
    if untried := [listed(n, m.optimum) for n, m in models.items() if (m.optimum != m.best).any()]:
        lines += ["", "The model's best patterns, to measure before use:", *untried]
    lines += ["", "Best patterns, for `irsctl surface set`:"]
    return "\n".join(lines + [listed(name, model.best) for name, model in models.items()])


def _draw(models: dict[str, "ReceiverModel"], config: "FitConfig", path: Path) -> None:
    from irsctl.figures import new_figure, save

    shown, sent_dbm = list(models.items())[:_MOST_PLOTS], config.csi.probe_power_dbm
    columns = math.ceil(math.sqrt(len(shown)))
    rows = math.ceil(len(shown) / columns)
    figure = new_figure(0.4 + rows * min(7.16 / columns, 3.4), 7.16 if columns > 1 else 4)
    part = f"; first {len(shown)} receivers" if len(shown) < len(models) else ""
    figure.suptitle(f"Each probe, predicted by a fit that left it out{part}")
    for place, (name, model) in enumerate(shown, 1):
        axes, fit = figure.add_subplot(rows, columns, place), model.fit
        measured_dbm = fit.measured_db + sent_dbm
        axes.axline((fit.probe_db + sent_dbm,) * 2, slope=1, color="0.6", linewidth=1)
        axes.plot(fit.held_out_db + sent_dbm, measured_dbm, ".", color="C0", markersize=3)
        title = f"Receiver {name}: {fit.error_db:.2f} dB RMS"
        axes.set_title(title, parse_math=False, wrap=True)
        axes.set(xlabel="Predicted power (dBm)", ylabel="Measured power (dBm)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.grid()
    save(figure, path)
