"""Progress on standard error: a bar on a terminal, and an occasional line otherwise."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

from rich.console import Console
from rich.progress import Progress

_LINE_INTERVAL_S = 10.0
_STEPS = 10**6

# Told what is going on, and the fraction of that which is done.
Show = Callable[[str, float], None]


@contextmanager
def progress_bar(first_step: str) -> Iterator[Show]:
    console = Console(stderr=True)
    if not console.is_terminal:
        yield _line_printer()
        return
    with Progress(console=console, refresh_per_second=4, transient=True) as bar:
        task = bar.add_task(first_step, total=_STEPS)
        current = first_step

        def show(step: str, done: float) -> None:
            nonlocal current
            if step != current:
                bar.reset(task, description=(current := step), completed=int(done * _STEPS))
            bar.update(task, completed=done * _STEPS)

        yield show


def _line_printer() -> Show:
    current, due_s = "", 0.0
    first_s = first_done = 0.0

    def show(step: str, done: float) -> None:
        nonlocal current, due_s, first_s, first_done
        now_s, left = time.monotonic(), ""
        if step != current:
            first_s, first_done = now_s, done
        elif now_s < due_s:
            return
        if done > first_done:
            left_s = (now_s - first_s) * (1 - done) / (done - first_done)
            left = f", about {timedelta(seconds=round(left_s))} left"
        current, due_s = step, now_s + _LINE_INTERVAL_S
        print(f"{step}: {done:.0%}{left}", file=sys.stderr, flush=True)

    return show
