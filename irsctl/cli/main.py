"""`irsctl` and its exit statuses."""

import sys
from typing import Annotated

import typer

from irsctl.cli import surface
from irsctl.cli.bench import optimize, sweep
from irsctl.cli.fit import fit
from irsctl.cli.init import init
from irsctl.cli.keys import keys
from irsctl.cli.replay import replay
from irsctl.cli.run import run
from irsctl.cli.simulated import demo, sim
from irsctl.cli.solve import solve
from irsctl.cli.status import status, watch
from irsctl.cli.steer import steer
from irsctl.cli.study import study
from irsctl.errors import BadInput, ConfigError, RateOutOfReach

EXIT_FAILURE = 1
EXIT_BAD_INPUT = 2
EXIT_OUT_OF_REACH = 3
_TYPER_INTERRUPTED = 130

app = typer.Typer(
    help="Control an intelligent reflecting surface from live channel state.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(surface.app, name="surface")


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"irsctl {version('irsctl')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version and exit.")
    ] = False,
) -> None:
    pass


app.command()(init)
app.command()(steer)
app.command()(sweep)
app.command()(optimize)
app.command()(run)
app.command()(replay)
app.command()(demo)
app.command()(sim)
app.command()(solve)
app.command()(fit)
app.command()(study)
app.command()(status)
app.command()(watch)
app.command()(keys)


def main() -> None:
    try:
        app(prog_name="irsctl")
    except (ConfigError, BadInput) as error:
        _fail(str(error), EXIT_BAD_INPUT)
    except RateOutOfReach as error:
        _fail(str(error), EXIT_OUT_OF_REACH)
    except MemoryError:
        _fail("out of memory", EXIT_FAILURE)
    except SystemExit as end:
        if end.code != _TYPER_INTERRUPTED:
            raise
        _fail("interrupted", EXIT_FAILURE)
    except (OSError, RuntimeError) as error:
        _fail(str(error), EXIT_FAILURE)


def _fail(message: str, status: int) -> None:
    for line in message.splitlines():
        print(f"irsctl: {line}", file=sys.stderr)
    sys.exit(status)
