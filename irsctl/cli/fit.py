"""`irsctl fit`."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli import log_options
from irsctl.cli.options import ConfigOption, OutOption, PlotOption
from irsctl.errors import BadInput
from irsctl.files.options import LogOptions
from irsctl.stopping import interrupt_on_signals

if TYPE_CHECKING:
    from irsctl.config.loading import FitConfig
    from irsctl.files.logs import ProbeLog
    from irsctl.offline.log_model import ReceiverModel

RESULT_VERSION = 1


def fit(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Logs: .npz, .mat or CSV.")
    ],
    config: ConfigOption,
    out: OutOption,
    plot: PlotOption = None,
    patterns: log_options.PatternsOption = None,
    power: log_options.PowerOption = None,
    power_unit: log_options.PowerUnitOption = None,
    receiver: log_options.ReceiverOption = None,
    codebook: log_options.CodebookOption = None,
    first_index: log_options.FirstIndexOption = None,
    probe_axis: log_options.ProbeAxisOption = None,
) -> None:
    """Find channels from a log of patterns and received powers."""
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
    kind = plot and file_kind(plot, *PICTURES)
    columns = tuple(patterns or ()), tuple(power or ())
    options = LogOptions(
        *columns, power_unit, receiver, codebook, first_index, probe_axis, surface.layout()
    )
    log = read_log(files, surface.element_count, surface.state_count, options)
    for note in log.notes:
        print(f"irsctl: note: {note}", file=sys.stderr)
    models = _model_all(log, settings)

    from irsctl.cli.fit_report import draw, summary

    channels = np.array([[model.channel for model in models.values()]])
    with write_whole(out) as result:
        np.savez(
            result,
            version=RESULT_VERSION,
            h=channels[..., 0],
            cascaded=channels[..., 1:],
            patterns=np.array([model.best for model in models.values()]),
            error_db=np.array([model.fit.error_db for model in models.values()]),
            poorly_determined=np.array([bool(model.fit.doubts()) for model in models.values()]),
            receivers=np.array(log.receivers),
        )
    print(summary(models, settings), flush=True)
    _warn(models, settings)
    if plot and kind:
        with write_whole(plot) as picture:
            draw(models, settings, picture, kind)


def _model_all(log: "ProbeLog", config: "FitConfig") -> dict[str, "ReceiverModel"]:
    from irsctl.cli.progress import progress_bar
    from irsctl.offline.log_model import model_receiver

    models = {}
    with progress_bar("fitting") as show:
        for done, (name, power_dbm) in enumerate(zip(log.receivers, log.power_dbm.T, strict=True)):
            show("fitting", done / len(log.receivers))
            try:
                models[name] = model_receiver(log.patterns, power_dbm, config)
            except BadInput as error:
                raise BadInput(f"receiver {name}: {error}") from None
    return models


def _warn(models: dict[str, "ReceiverModel"], config: "FitConfig") -> None:
    warnings = list(dict.fromkeys(note for model in models.values() for note in model.notes))
    if "probe_power_dbm" not in config.csi.model_fields_set:
        warnings.append("the channels assume probes sent at 0 dBm; set csi.probe_power_dbm")
    doubted = {name: doubts for name, model in models.items() if (doubts := model.fit.doubts())}
    for name, doubts in doubted.items():
        warnings.append(f"receiver {name}'s best pattern is poorly determined: {'; '.join(doubts)}")
    if doubted:
        warnings.append("measure such a pattern before you rely on it, or log more random patterns")
    for warning in warnings:
        print(f"irsctl: warning: {warning}", file=sys.stderr)
