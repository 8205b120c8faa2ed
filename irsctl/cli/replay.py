"""`irsctl replay`."""

import itertools
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.errors import BadInput
from irsctl.stopping import interrupt_on_signals
from irsctl.text import counted

if TYPE_CHECKING:
    from irsctl.cli.progress import Show
    from irsctl.config import Config
    from irsctl.storage.recording import Recording, Step

_STEPS_PER_UPDATE = 100


def replay(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="From `irsctl run --record`.")],
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", help="Decide with this one instead."),
    ] = None,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Print only the summary.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the run instead: PNG, PDF or SVG.")
    ] = None,
    export: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Only write the decisions (.csv) or the states (.npz)."),
    ] = None,
    export_probes: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Only write a sounded run's probes, for `fit` (.csv or .npz)."
        ),
    ] = None,
    publish: Annotated[
        bool, typer.Option("--publish", help="Only send the CSI to the daemon of --config.")
    ] = False,
    info: Annotated[
        bool, typer.Option("--info", help="Only print the settings and starting state, as JSON.")
    ] = False,
    first: Annotated[int, typer.Option(min=0, metavar="INDEX", help="Start at this decision.")] = 0,
    last: Annotated[
        int | None, typer.Option(min=0, metavar="INDEX", help="End with this decision.")
    ] = None,
) -> None:
    """Recompute a recording, and print its decisions as JSON lines."""
    interrupt_on_signals()
    from irsctl.cli.progress import progress_bar
    from irsctl.config import load_config
    from irsctl.storage.recording import Recording, open_recording
    from irsctl.storage.writing import PICTURES, check_output, file_kind

    if sum(map(bool, (plot, export, export_probes, publish, info))) > 1:
        raise BadInput("give only one of --plot, --export, --export-probes, --publish and --info")
    if publish and config is None:
        raise BadInput("--publish needs --config, the configuration of the daemon to send to")
    if config and (export or export_probes or info):
        raise BadInput("--config has no effect on an export or on --info; leave it out")
    if last is not None and last < first:
        raise BadInput(f"--last {last} is before --first {first}")
    if output := plot or export or export_probes:
        _check_not_a_recording(output)
        check_output(output, file, config or file)
        kind = file_kind(output, *(PICTURES if plot else ("csv", "npz")))
    settings = None if config is None else load_config(config)
    exact = True
    try:
        with open_recording(file) as opened, ExitStack() as stack:
            recording = Recording(opened)
            steps = recording.steps()
            if last is not None:
                count = max(last + 1 - recording.start.states, 0)
                steps = itertools.islice(steps, min(count, sys.maxsize))
            if (quiet or output) and (size := os.fstat(opened.fileno()).st_size):
                show = stack.enter_context(progress_bar("replaying"))
                steps = _with_progress(steps, recording, size, show)
            chosen = (step for step in steps if step.decided.number >= first)
            if info:
                _print_header(recording.header)
            elif output and not plot:
                _export(recording, chosen, output, kind, probes=export_probes is not None)
            elif publish and settings:
                from irsctl.replay.resend import resend

                _say(f"sent {resend(chosen, recording.config, settings)} states")
            else:
                exact = _recompute(recording, steps, first, settings, plot, quiet=quiet)
    except BadInput as error:
        raise BadInput(f"{file}: {error}") from None
    if recording.cut_short:
        _say(
            f"warning: the recording is cut short at byte {recording.offset}: {recording.cut_short}"
        )
    if not exact:
        raise typer.Exit(1)


def _export(
    recording: "Recording", steps: Iterator["Step"], path: Path, kind: str, *, probes: bool
) -> None:
    from irsctl.replay import export

    if probes:
        count, noun = export.export_probes(steps, recording, path, kind), "probe"
    elif kind == "csv":
        count, noun = export.export_decisions(steps, recording.config, path), "decision"
    else:
        count, noun = export.export_states(steps, recording.config, path), "state"
    _say(f"wrote {counted(count, noun)} to {path}")


def _recompute(
    recording: "Recording",
    steps: Iterator["Step"],
    first: int,
    config: "Config | None",
    plot: Path | None,
    *,
    quiet: bool,
) -> bool:
    """Return False if a decision differs from the recorded one where it should not."""
    from irsctl.replay.replay import Replay
    from irsctl.replay.report import Report

    run = Replay(recording, config)
    report, picture = Report(recording, run), None
    if plot:
        from irsctl.replay.plot import RunPlot

        picture = RunPlot(recording.config, compares=run.is_what_if)
    try:
        # Each decision rests on all before it, so those before `first` are made too.
        for replayed in run.over(steps):
            if replayed.step.decided.number < first:
                continue
            report.add(replayed)
            if picture:
                picture.add(replayed)
            elif not quiet:
                sys.stdout.buffer.write(replayed.message + b"\n")
    except BadInput:
        _say("up to the damage:", *report.lines())
        raise
    finally:
        sys.stdout.flush()
    if report.is_empty and first:
        raise BadInput(f"it has no decision from --first {first} on")
    _say(*report.lines())
    if picture and plot:
        picture.save(plot, recording.unfinished)
    return not report.differing


def _with_progress(
    steps: Iterator["Step"], recording: "Recording", size: int, show: "Show"
) -> Iterator["Step"]:
    for count, step in enumerate(steps, 1):
        if step.probes or count % _STEPS_PER_UPDATE == 0:
            show("replaying", min(recording.offset / size, 1))
        yield step


def _check_not_a_recording(path: Path) -> None:
    from irsctl.storage.records import MAGIC

    if os.path.isfile(path) and os.access(path, os.R_OK):
        with path.open("rb") as file:
            if file.read(len(MAGIC)) == MAGIC:
                raise BadInput(f"cannot write {path}: a recording is never overwritten")


def _print_header(header: bytes) -> None:
    import json

    print(json.dumps(json.loads(header)))  # anew, so that it holds no control characters


def _say(*lines: str) -> None:
    for line in lines:
        print(f"irsctl: {line}", file=sys.stderr)
