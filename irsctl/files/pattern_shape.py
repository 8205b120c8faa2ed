"""The patterns that a surface takes, and reading one from a file's cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from irsctl.errors import BadInput
from irsctl.files.cells import whole_number
from irsctl.files.table import TornRow
from irsctl.model.channel import Patterns
from irsctl.model.layout import Indices, Layout
from irsctl.patterns.hexadecimal import HEX_WORD, unpack_hex
from irsctl.text import counted, quote

_LIST_MARKS = re.compile(r"""[\s,;\[\]()'"]+""")


@dataclass(frozen=True)
class PatternShape:
    elements: int
    state_count: int
    layout: Layout | None = None

    def boards(self, count: int) -> list[Indices]:
        """Return the elements of each board, for a pattern given in `count` parts."""
        panels = self.layout.elements_of if self.layout else []
        if count > 1 and len(panels) > 1:
            if count != len(panels):
                raise BadInput(f"a pattern in {count} parts does not fit {len(panels)} panels")
            return panels
        if count == 0 or self.elements % count:
            raise BadInput(f"a pattern in {count} parts does not fit {self.elements} elements")
        size, columns = self.elements // count, self.layout.shape[1] if self.layout else 1
        if count > 1 and columns < size < columns**2:  # as rows they would be flat strips
            raise BadInput(
                f"a pattern in {count} parts may be of boards side by side or one above the "
                "other; describe them in [[surface.panels]]"
            )
        return list(np.arange(self.elements).reshape(count, -1))

    def from_text(self, cells: Sequence[str], *, bare_hex: bool) -> Patterns:
        """Read hex words, or cells that list states. Raises TornRow."""
        words = [word for cell in cells for word in _LIST_MARKS.split(cell) if word]
        marked = [HEX_WORD.fullmatch(word) for word in words]
        try:
            if bare_hex or any(marked):
                parts = [m[1] if m else word for m, word in zip(marked, words, strict=True)]
                return self.join([self._from_hex(*pair) for pair in self._paired(parts)])
            return self.join([self._from_list(*pair) for pair in self._paired(cells)])
        except _NoSuchState:
            raise
        except ValueError as error:
            raise TornRow(str(error)) from None

    def checked(self, states: NDArray[Any]) -> Patterns:
        # Not a torn row: states that count from 1 would spoil the rows that do pass.
        wrong = (
            (states < 0) | (states >= self.state_count) | (states != np.floor(states, dtype=float))
        )
        if wrong.any():
            found = quote(states[wrong][0].item())
            raise _NoSuchState(f"{found} is not a state; they are 0 to {self.state_count - 1}")
        return states.astype(np.uint8)

    def join(self, parts: Sequence[Patterns]) -> Patterns:
        """Return shape (..., N), from each board's patterns in its own order."""
        whole = np.empty((*parts[0].shape[:-1], self.elements), np.uint8)
        for part, elements in zip(parts, self.boards(len(parts)), strict=True):
            whole[..., elements] = part
        return whole

    def _paired(self, parts: Sequence[str]) -> list[tuple[str, int]]:
        return list(zip(parts, map(len, self.boards(len(parts))), strict=True))

    def _from_hex(self, digits: str, size: int) -> Patterns:
        return self.checked(unpack_hex(digits, size, (self.state_count - 1).bit_length()))

    def _from_list(self, cell: str, size: int) -> Patterns:
        words = [word for word in _LIST_MARKS.split(cell) if word]
        # Digits without separators are states only where a state cannot have two.
        if len(words) == 1 and self.state_count <= 10:
            words = list(words[0])
        states = [whole_number(word) for word in words]
        if len(states) != size or None in states:
            raise ValueError(f"{quote(cell)} is not hex after 0x, or {counted(size, 'state')}")
        return self.checked(np.array(states))


class _NoSuchState(BadInput):
    pass
