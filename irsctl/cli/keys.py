"""`irsctl keys`."""

from pathlib import Path
from typing import Annotated

import typer


def keys(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="[NAME]...", help="Whose keys; by default daemon and client."),
    ] = None,
    folder: Annotated[
        Path, typer.Option("--dir", metavar="FOLDER", help="Where the files go.")
    ] = Path("keys"),
) -> None:
    """Create CURVE key files: NAME.key to hand out, NAME.key_secret to keep."""
    import json

    from irsctl.feed.keys import PUBLIC_SUFFIX, SECRET_SUFFIX, create_keys
    from irsctl.text import printable

    def file(name: str, suffix: str) -> str:
        return printable(json.dumps(str(folder.absolute() / (name + suffix)), ensure_ascii=False))

    create_keys(folder, names or ["daemon", "client"])
    if names:
        for name in names:
            print(f"Public: {file(name, PUBLIC_SUFFIX)}\nSecret: {file(name, SECRET_SUFFIX)}")
        print("To admit a client, add its public file to security.allowed_clients.")
        return
    print(
        "# Created keys for a daemon and a client. Add this table to the configuration.",
        "[security]",
        f"daemon_secret_key = {file('daemon', SECRET_SUFFIX)}",
        f"allowed_clients = [{file('client', PUBLIC_SUFFIX)}]",
        f"daemon_public_key = {file('daemon', PUBLIC_SUFFIX)}",
        f"client_secret_key = {file('client', SECRET_SUFFIX)}",
        sep="\n",
    )
