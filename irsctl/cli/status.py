"""`irsctl status` and `irsctl watch`."""

import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli.options import PLACE, BindOption, WebOption, bearings, open_web_server
from irsctl.errors import BadInput, BadMessage
from irsctl.stopping import stop_on_signals
from irsctl.text import printable, quote

if TYPE_CHECKING:
    from irsctl.model.geometry import Bearing

_Config = Annotated[
    Path | None,
    typer.Option(
        "--config", "-c", metavar="FILE", help="Takes [decisions] and [security] from this file."
    ),
]
_Address = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="The decisions socket; by default tcp://127.0.0.1:5556."),
]
_Key = Annotated[Path | None, typer.Option(metavar="FILE", help="This client's .key_secret file.")]
_DaemonKey = Annotated[Path | None, typer.Option(metavar="FILE", help="The daemon's .key file.")]


def status(
    config: _Config = None,
    address: _Address = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the status message.")] = False,
    timeout: Annotated[
        float, typer.Option(metavar="SECONDS", help="How long to wait for the daemon.")
    ] = 3.0,
    key: _Key = None,
    daemon_key: _DaemonKey = None,
) -> None:
    """Print one reading. Exits with 0 if the daemon is healthy, and 1 if not."""
    import json

    from irsctl.config.explain import bad_value
    from irsctl.monitor.listener import Listener
    from irsctl.monitor.reading import parse_status, problems
    from irsctl.monitor.summary import status_text

    if not 0 < timeout < float("inf"):
        raise BadInput(bad_value("--timeout", timeout, "a number of seconds above 0"))
    with closing(Listener(config, address, key, daemon_key)) as listener:
        message, source = listener.receive(timeout), printable(listener.address)
    if message is None:
        raise TimeoutError(f"{source} gave no status in {timeout:g} s; {listener.why_silent}")
    try:
        reading = parse_status(message)
    except BadMessage as error:
        raise RuntimeError(f"{source} answered, but {error}") from None
    found = problems(reading)
    if as_json:
        print(json.dumps(json.loads(message)))  # ASCII, so that no text can steer a terminal
        for problem in found:
            print(f"irsctl: not healthy: {problem}", file=sys.stderr)
    else:
        print(status_text(reading, source))
    raise typer.Exit(1 if found else 0)


def watch(
    config: _Config = None,
    address: _Address = None,
    key: _Key = None,
    daemon_key: _DaemonKey = None,
    web: WebOption = False,
    bind: BindOption = None,
    source: Annotated[
        str | None,
        typer.Option("--from", metavar=PLACE, help="The transmitter, for the beam of --web."),
    ] = None,
    to: Annotated[
        list[str] | None,
        typer.Option(metavar=PLACE, help="Marks a user on that beam; give it for each in turn."),
    ] = None,
) -> None:
    """Show the daemon live, until Ctrl-C."""
    if not web and (bind, source, to or None) != (None, None, None):
        raise BadInput("--bind, --from and --to need --web")
    stop = stop_on_signals()
    from irsctl.monitor.listener import Listener
    from irsctl.monitor.view import Scene
    from irsctl.monitor.watch import watch_until_stopped

    origin = None if source is None else _place("--from", source)
    receivers = [_place("--to", text) for text in to or ()]
    with closing(Listener(config, address, key, daemon_key)) as listener:
        if web:
            scene = Scene(origin, receivers, f"Watching {printable(listener.address)}")
            with closing(open_web_server(bind)) as server:
                server.show(listener, stop, lambda: scene)
        else:
            watch_until_stopped(listener, stop)


def _place(option: str, text: str) -> "Bearing":
    place, *more = bearings(option, text)
    if more:
        raise BadInput(f"{option} {quote(text)}: expected one place, not a range")
    return place
