"""Updates through random faults, each confirmation checked against what the board really holds."""

from collections import Counter

import numpy as np

from sim_backend.faults import BOARD_FAULTS, BYTE_FAULTS
from tests.support.live_board import await_recovery, greeted

# Delays reach well past the timeout, and past all of the retries.
SPEC = {"fault_s": 0.06, "boot_s": 0.02}
KEYS = {"timeout_ms": 10}


def chances(of_bytes, of_board):
    return dict.fromkeys(BYTE_FAULTS, of_bytes) | dict.fromkeys(BOARD_FAULTS, of_board)


def run_with_faults(board, faults, updates, **keys):
    """Return the counts of confirmed, unknown and false updates, and the link's own counts.

    It goes on beyond `updates` until every fault has struck.
    """
    # So few patterns that a stale answer often describes the one now wanted.
    patterns = board.random_patterns(4)
    rng, outcomes = np.random.default_rng(0), Counter(confirmed=0, unknown=0, false=0)
    with greeted(board.keys | KEYS | keys) as surface:
        await_recovery(surface)
        board.faults.chances = faults
        held, struck = None, board.faults.counts
        while outcomes["confirmed"] + outcomes["unknown"] < updates or len(struck) < len(faults):
            pattern, other = patterns[rng.permutation(4)[:2]]
            # No stale command may have landed since the last confirmation either.
            outcomes["false"] += held is not None and board.pattern != held
            if surface.show(pattern, other if rng.random() < 0.1 else None):
                held = pattern.tolist()
                outcomes["confirmed"] += 1
            else:
                outcomes["unknown"] += 1
                await_recovery(surface)
                held = surface.acknowledged.tolist()
            if board.pattern != held:
                outcomes["false"] += 1
                held = None
        return outcomes, surface.boards[0].link.counts
