"""`irsctl study`."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from irsctl.stopping import interrupt_on_signals

_NAMES = (
    "convergence, adjustment, dynamic, min-rate, one-time, elements, position, bits or mobility; "
    "all, for those nine; users or delay-spread, for more users and for a wide band; "
    "residual, for NOMA against OMA under imperfect SIC; "
    "or point, for the configuration alone."
)


def study(
    name: Annotated[str, typer.Argument(metavar="NAME", help=_NAMES)],
    config: Annotated[
        Path | None,
        typer.Option(
            "--config",
            "-c",
            metavar="FILE",
            help="The setting; by default the paper's, beside one with blocked direct paths.",
        ),
    ] = None,
    out: Annotated[
        Path, typer.Option("--out", "-o", metavar="FOLDER", help="For CSV, PNG, PDF and SVG files.")
    ] = Path("studies"),
    states: Annotated[
        int, typer.Option(min=1, max=10**9, metavar="N", help="Fading states per point.")
    ] = 10_000,
    srocr_states: Annotated[
        int,
        typer.Option(min=2, max=1000, metavar="N", help="States, or blocks, where SROCR runs."),
    ] = 10,
    seed: Annotated[int | None, typer.Option(min=0, metavar="N", help="Replaces sim.seed.")] = None,
    carrier_ghz: Annotated[
        float | None,
        typer.Option(
            min=0.01,
            max=150,
            metavar="GHZ",
            help="Turns speed into Doppler; by default surface.carrier_ghz, or else 5.53.",
        ),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, max=1024, metavar="N", help="Local processes; by default one per core."
        ),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
    ] = None,
) -> None:
    """Run the paper's experiments, and draw them."""
    interrupt_on_signals()
    from irsctl.cli.progress import progress_bar
    from irsctl.studies.catalogue import select
    from irsctl.studies.measurements import measure
    from irsctl.studies.reports import prepare_folder, write_reports
    from irsctl.studies.setting import Setting
    from irsctl.studies.tasks import Runner, dask_cluster, local_processes, open_journal

    studies = select(name)
    setting = Setting.load(config, states, srocr_states, seed, carrier_ghz)
    setting.check(list(studies))
    for note in setting.notes(list(studies)):
        print(f"irsctl: note: {note}", file=sys.stderr)
    prepare_folder(out, list(studies))
    cores = workers or len(os.sched_getaffinity(0))
    executor = local_processes(cores) if scheduler is None else dask_cluster(scheduler)
    try:
        with open_journal(out) as journal, executor as pool, progress_bar("starting") as show:
            runner = Runner(pool, journal, show)
            figures = {name: build(setting, runner) for name, build in studies.items()}
            estimates = measure(runner, [m for f in figures.values() for m in f.measurements()])
    except KeyboardInterrupt:
        print("irsctl: run the same command to resume", file=sys.stderr)
        raise
    if runner.reused:
        print(f"irsctl: reused {runner.reused} finished tasks from {out}", file=sys.stderr)
    for name, figure in figures.items():
        print(write_reports(out, name, figure, estimates, setting))
