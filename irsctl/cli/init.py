"""`irsctl init`."""

import os
import shlex
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated

import typer

from irsctl.cli.options import check_outputs
from irsctl.errors import BadInput
from irsctl.lab.templates import BOARDS, METERS, Board, Part, configuration
from irsctl.text import printable, quote


def init(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="The .toml to write.")],
    board: Annotated[str | None, typer.Option(metavar="NAME", help=", ".join(BOARDS) + ".")] = None,
    meter: Annotated[str | None, typer.Option(metavar="NAME", help=", ".join(METERS) + ".")] = None,
) -> None:
    """Write a configuration to start from.

    On a terminal, with neither option, it asks. What is not chosen is simulated.
    """
    from irsctl.storage.writing import write_whole

    if os.path.lexists(file):
        raise BadInput(printable(f"{file} exists already; remove it, or choose another name"))
    check_outputs([(file, ["toml"])])
    if board is None and meter is None and sys.stdin and sys.stdin.isatty() and sys.stdout.isatty():
        board, meter = _ask("board", BOARDS), _ask("meter", METERS)
    board = _chosen("--board", board, BOARDS)
    meter = _chosen("--meter", "analyser" if meter == "scpi" else meter, METERS)
    name = printable(shlex.quote(str(file)))
    with write_whole(file) as written:
        written.write(configuration(board, meter, name).encode())
    first = "" if board == meter == "sim" else "put in your addresses and carrier, and run "
    print(f"Wrote {name}. Next: {first}irsctl optimize --config {name}")


def _ask(what: str, parts: Mapping[str, Board | Part]) -> str:
    for name, part in parts.items():
        print(f"  {name:14} {part.summary}")
    while (answer := typer.prompt(f"Which {what}?", "sim").strip().lower()) not in parts:
        print(f"Expected one of {', '.join(parts)}.")
    print()
    return str(answer)


def _chosen(option: str, name: str | None, parts: Mapping[str, object]) -> str:
    if (chosen := (name or "sim").lower()) not in parts:
        raise BadInput(f"{option} {quote(name)} is unknown; expected one of {', '.join(parts)}")
    return chosen
