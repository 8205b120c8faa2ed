"""The whole surface: its boards updated side by side, and failed ones reconnected meanwhile."""

import time
from collections.abc import Sequence
from functools import partial

import numpy as np

from irsctl.model.channel import Patterns
from irsctl.surface.board import Board
from irsctl.surface.waiting import Waiter

_CLOSE_WITHIN_S = 0.5


class Surface:
    """Use it from one thread; others may read its state. Patterns have shape (N,)."""

    def __init__(self, boards: Sequence[Board], waiter: Waiter) -> None:
        self.boards, self.waiter = boards, waiter
        self._elements = sum(len(board.wiring.elements) for board in boards)
        self._inline = len(boards) == 1 and boards[0].link.driver.never_hangs

    @property
    def confirmed(self) -> bool:
        """Whether all boards are up and known to hold their last pattern. It asks none of them."""
        return all(board.link.confirmed for board in self.boards)

    @property
    def acknowledged(self) -> Patterns:
        """What each board last acknowledged; the resting pattern for one that never has."""
        pattern = np.empty(self._elements, np.uint8)
        for board in self.boards:
            pattern[board.wiring.elements] = board.link.acknowledged
        return pattern

    def boards_up(self) -> list[Board]:
        """Return the boards that can take a pattern, and see that the rest are reconnected."""
        return [board for board in self.boards if board.is_up()]

    def show(self, pattern: Patterns, following: Patterns | None = None) -> bool:
        """Latch `pattern` on each board that is up, and have it acknowledge `following` too.

        Returns whether all boards did. One that is down costs no waiting.
        """
        up = self.boards_up()
        for board in up:
            own = board.own_elements
            parts = pattern[own], None if following is None else following[own]
            if self._inline:
                return board.link.show(*parts)
            board.start(partial(board.link.show, *parts))
        return sum(board.finish() for board in up) == len(self.boards)

    def maintain(self) -> None:
        """While idle: check the boards, and restore any pattern that was lost."""
        up = self.boards_up()
        for board in up:
            if self._inline:
                board.link.restore()
                return
            board.start(board.link.restore)
        for board in up:
            board.finish()

    @property
    def updates(self) -> int:
        """How many patterns the boards have latched, restored ones included."""
        return sum(board.link.counts.updates for board in self.boards)

    def has_held(self, since_updates: int) -> bool:
        """Ask the boards; return whether all have kept their pattern since `updates` was this."""
        for board in self.boards_up():
            board.link.check_soon()
        self.maintain()
        return self.updates == since_updates and self.confirmed

    def close(self) -> None:
        for board in self.boards:
            board.worker.stop()
        give_up_s = time.monotonic() + _CLOSE_WITHIN_S
        for board in self.boards:
            # A driver that hangs keeps its port until the program ends.
            if board.worker.is_idle(give_up_s - time.monotonic()):
                board.link.driver.close()
