"""Options that several commands share."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

ConfigOption = Annotated[
    Path, typer.Option("--config", "-c", metavar="FILE", help="The TOML configuration.")
]
OutOption = Annotated[Path, typer.Option("--out", "-o", metavar="FILE", help="The .npz to write.")]
PlotOption = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Also draw a picture: .png, .pdf or .svg.")
]


def check_outputs(outputs: Sequence[tuple[Path | None, Sequence[str]]], *inputs: Path) -> None:
    """Raise BadInput before the work, for a file that cannot be written or has another ending."""
    from irsctl.storage.writing import check_output, file_kind

    for path, endings in outputs:
        if path is not None:
            check_output(path, *inputs)
            file_kind(path, *endings)


def warn(message: str) -> None:
    sys.stdout.flush()
    print(f"irsctl: warning: {message}", file=sys.stderr)
