"""First contact: waiting for boards to boot, and telling a wrong setting from a passing fault."""

import time

from irsctl.errors import ConfigError
from irsctl.surface.board import RECONNECT_S, Board
from irsctl.surface.driver import CannotOpen, NoReply, WrongBoard
from irsctl.surface.surface import Surface
from irsctl.text import quote

# Opening a port restarts some boards, whose boot loaders then take about two seconds.
BOOT_WITHIN_S = 3.0


def greet(surface: Surface) -> None:
    """Greet each board, changing no element. A board that stays silent is left down.

    Raises ConfigError for a port that cannot be opened, another board, or another baud rate.
    """
    give_up_s = time.monotonic() + BOOT_WITHIN_S
    silent = _try_greeting(list(surface.boards))
    while silent and time.monotonic() < give_up_s:
        surface.waiter.pause_until(time.monotonic() + RECONNECT_S)
        silent = _try_greeting(silent)
    for board in silent:
        _check_baud(board)


def _try_greeting(boards: list[Board]) -> list[Board]:
    for board in boards:
        if board.worker.is_idle():
            board.start(board.link.greet)
    failed = [board for board in boards if not board.finish()]
    problems = [
        _unusable(board, str(board.cause))
        for board in failed
        if isinstance(board.link.fault, CannotOpen | WrongBoard)
    ]
    if problems:
        raise ConfigError("\n".join(problems))
    return failed


def _check_baud(board: Board) -> None:
    driver = board.link.driver
    unheard = isinstance(board.link.fault, NoReply) and board.worker.is_idle()
    if unheard and (baud := driver.find_baud()):
        cause = f"the board answers at {baud} baud, not at {driver.settings.baud}"
        raise ConfigError(_unusable(board, f"{cause}; set surface.baud = {baud}"))


def _unusable(board: Board, cause: str) -> str:
    panel = board.wiring.panels[0]
    key, value = ("host", panel.host) if panel.host else ("port", panel.port)
    setting = f"{panel.key}.{key} = {quote(value)}" if value else panel.key
    return f"{setting} cannot be used: {cause}"
