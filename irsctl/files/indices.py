"""From a log's indices to the patterns that they stand for."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from irsctl.errors import BadInput
from irsctl.files.codebook_file import CodebookFile, read_codebook
from irsctl.files.messages import naming
from irsctl.files.options import LogOptions
from irsctl.files.pattern_shape import PatternShape
from irsctl.files.readings import Readings
from irsctl.model.layout import Indices
from irsctl.text import counted


def look_up(
    parts: Sequence[Readings],
    path: Path,
    shape: PatternShape,
    options: LogOptions,
    notes: list[str],
) -> list[Readings]:
    """Return the readings with patterns in place of their indices."""
    if len(counts := {part.probes.shape[1] for part in parts}) > 1:
        raise BadInput("the logs have different numbers of index columns; give --patterns")
    with naming(path, notes) as own:
        boards = shape.boards(counts.pop())
        if len({len(board) for board in boards}) > 1:
            raise BadInput("one codebook cannot serve panels of different sizes")
        each = shape if len(boards) == 1 else replace(shape, elements=len(boards[0]), layout=None)
        book = read_codebook(path, each, options.probe_axis)
        used = np.unique(np.concatenate([part.probes for part in parts]))
        ids = _ids(book, used, options.first_index)
        how = "their IDs" if book.ids and options.first_index is None else "position"
        numbering = f"{counted(len(ids), 'pattern')}, numbered {ids.min()} to {ids.max()} by {how}"
        if len(strangers := np.setdiff1d(used, ids)):
            raise BadInput(
                f"the log uses index {strangers[0]}, but this codebook has {numbering}; "
                "check that it is the right one, or give --first-index"
            )
        own.append(numbering)
    order = np.argsort(ids)
    entries = [order[np.searchsorted(ids[order], part.probes.T)] for part in parts]
    return [
        part._replace(probes=shape.join([book.patterns[board] for board in by_board]))
        for part, by_board in zip(parts, entries, strict=True)
    ]


def _ids(book: CodebookFile, used: Indices, first: int | None) -> Indices:
    count = len(book.patterns)
    if first is None and book.ids:
        return np.array(book.ids)
    if first is None:
        if used[0] > 0 and used[-1] < count:
            raise BadInput(
                f"the log's indices, {used[0]} to {used[-1]}, fit its {count} patterns whether "
                "they count from 0 or from 1; give --first-index 0 or --first-index 1"
            )
        first = int(used[0] > 0)
    return first + np.arange(count)
