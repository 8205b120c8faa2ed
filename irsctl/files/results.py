"""What a result of `optimize` or `fit` says against its own patterns."""

from contextlib import suppress
from pathlib import Path

import numpy as np

from irsctl.errors import BadInput
from irsctl.files.arrays import ArrayFile
from irsctl.files.limits import naming
from irsctl.files.opening import is_array_file, open_input
from irsctl.text import printable


def warnings_in(path: Path, index: int) -> list[str]:
    """Return why pattern `index` of a file may be a poor one. Any other file has nothing to say."""
    warnings: list[str] = []
    if not is_array_file(path):
        return warnings
    with naming(path, warnings) as own, open_input(path) as file:
        assert isinstance(file, ArrayFile)
        if _flag(file, "trusted", index) is False:
            own.append("this pattern is from a run whose readings were doubted")
        if _flag(file, "poorly_determined", index):
            own.append("the fit was poorly determined, so this pattern is only its best probe")
        if own and "doubts" in file.names:
            own += [printable(doubt.strip()) for doubt in file.read("doubts").astype(str).ravel()]
    return warnings


def is_worth_keeping(path: Path) -> bool:
    """Return whether a file is there, and is not a result that was doubted."""
    with suppress(BadInput, OSError), open_input(path) as file:
        return not (isinstance(file, ArrayFile) and _flag(file, "trusted", 0) is False)
    return path.exists()


def _flag(file: ArrayFile, name: str, index: int) -> bool | None:
    """A flag is for all patterns, or there is one for each."""
    flags = file.read(name).ravel() if name in file.names else np.array([])
    if flags.dtype.kind not in "biuf" or not (len(flags) == 1 or index < len(flags)):
        return None
    return bool(flags[0 if len(flags) == 1 else index])
