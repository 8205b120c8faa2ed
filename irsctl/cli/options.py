"""Options that several commands share."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.errors import BadInput
from irsctl.text import quote

if TYPE_CHECKING:
    from irsctl.model.geometry import Bearing
    from irsctl.monitor.web import WebServer

PLACE = "AZ[,EL[,M]]"
ConfigOption = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML configuration.")
]
OutOption = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The .npz to write.")]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw a picture: .png, .pdf or .svg.")
]
WebOption = Annotated[bool, typer.Option("--web", help="Show it live in a browser, until Ctrl-C.")]
BindOption = Annotated[
    str | None,
    typer.Option(metavar="[HOST:]PORT", help="Where --web listens; 127.0.0.1:8556 if left out."),
]


def check_outputs(outputs: Sequence[tuple[Path | None, Sequence[str]]], *inputs: Path) -> None:
    """Raise BadInput before the work, for a file that cannot be written or has another ending."""
    from irsctl.storage.writing import check_output, file_kind

    for path, endings in outputs:
        if path is not None:
            check_output(path, *inputs)
            file_kind(path, *endings)


def bearings(option: str, text: str) -> list["Bearing"]:
    from irsctl.lab.steering import parse_bearings

    try:
        return parse_bearings(text)
    except BadInput as error:
        raise BadInput(f"{option} {quote(text)}: {error}") from None


def open_web_server(bind: str | None) -> "WebServer":
    from irsctl.monitor.web import WebServer

    server = WebServer(bind)
    if server.is_open:
        warn("whoever can reach this port sees the daemon's status, with no key or password")
    print(f"Open {server.url} in a browser. Ctrl-C stops it.", flush=True)
    return server


def warn(message: str) -> None:
    sys.stdout.flush()
    print(f"irsctl: warning: {message}", file=sys.stderr)
