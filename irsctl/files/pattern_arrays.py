"""Patterns from arrays of states or of hex."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.array_file import ArrayFile
from irsctl.files.messages import label
from irsctl.files.pattern_shape import PatternShape
from irsctl.files.table import TornRow
from irsctl.model.channel import Patterns


def matrix_shape(file: ArrayFile, name: str) -> tuple[int, int]:
    """Return rows and columns, with a vector as one column."""
    shape = file.shape(name)
    if len(shape) > 2 or 0 in shape:
        raise BadInput(f"{label(name)} has shape {shape}; expected one or two axes, not empty")
    rows, columns, *_ = *shape, 1, 1
    return rows, columns


def read_matrix(file: ArrayFile, name: str) -> NDArray[Any]:
    return file.read(name).reshape(matrix_shape(file, name))


def as_patterns(blocks: Sequence[NDArray[Any]], names: str, shape: PatternShape) -> Patterns:
    """Return shape (rows, N), from one array with a pattern in each row, or one per board."""
    try:
        if all(block.dtype.kind in "SU" for block in blocks):
            return np.array([_from_text(n, row, shape) for n, row in enumerate(np.hstack(blocks))])
        if any(block.dtype.kind not in "biuf" for block in blocks):
            raise BadInput("expected states as whole numbers, or hex")
        found = [block.shape[1] for block in blocks]
        if found != [len(board) for board in shape.boards(len(blocks))]:
            raise BadInput(
                f"a pattern has {' + '.join(map(str, found))} values; expected the states of "
                f"{shape.elements} elements, or indices with --codebook"
            )
        return shape.join([shape.checked(block) for block in blocks])
    except BadInput as error:
        raise BadInput(f"{names}: {error}") from None


def _from_text(number: int, row: NDArray[Any], shape: PatternShape) -> Patterns:
    cells = [cell.decode("latin-1") if isinstance(cell, bytes) else cell for cell in row.tolist()]
    try:
        return shape.from_text(cells, bare_hex=False)
    except TornRow as fault:
        raise BadInput(f"pattern {number}: {fault}") from None
