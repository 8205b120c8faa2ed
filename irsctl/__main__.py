"""The `irsctl` command."""

import atexit
import gc
import sys

from irsctl.stopping import reload_on_hangup, stop_on_signals

_RUN_UNTIL_STOPPED = ("demo", "run", "sim")


def main() -> None:
    atexit.register(gc.freeze)  # or Python would search all of numba's objects as it ends
    if sys.argv[1:2] == ["run"]:
        reload_on_hangup()
    if sys.argv[1:2] and sys.argv[1] in _RUN_UNTIL_STOPPED:
        stop_on_signals()  # before the imports, which take a moment
    from irsctl.cli import main as commands

    commands.main()


if __name__ == "__main__":
    main()
