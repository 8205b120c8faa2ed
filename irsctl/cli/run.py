"""`irsctl run`."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli.options import ConfigOption
from irsctl.stopping import reload_on_hangup, stop_on_signals


def run(
    config: ConfigOption,
    record: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Record the run in this new file.")
    ] = None,
    check: Annotated[
        bool, typer.Option("--check", help="Only check the settings; touch no board or socket.")
    ] = False,
) -> None:
    """Run the daemon: CSI in, patterns to the surface, decisions out."""
    stop, reload = stop_on_signals(), reload_on_hangup()
    gc.disable()  # starting makes many objects and little garbage; it is enabled once ready
    from irsctl.config import load_config
    from irsctl.daemon.service import outlive_log_faults
    from irsctl.logs import configure_logs

    settings = load_config(config)
    outlive_log_faults()
    configure_logs()
    if check:
        from irsctl.daemon.checks import check_only

        check_only(settings, config, record)
        print(f"{config} is valid")
        return
    from irsctl.daemon.process import run_daemon

    run_daemon(settings, config, record, stop, reload)
