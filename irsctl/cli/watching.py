"""The loop of `irsctl watch`."""

import time
from collections.abc import Iterator

from rich.console import Console
from rich.live import Live

from irsctl.cli.status_text import status_text
from irsctl.cli.watch_screen import reading_screen, silent_screen
from irsctl.errors import BadMessage
from irsctl.monitor.health import duration
from irsctl.monitor.listener import Listener
from irsctl.monitor.reading import SILENT_AFTER_S, Reading, parse_status
from irsctl.stopping import StopRequest
from irsctl.text import printable

_TICK_S = 0.25


def watch_until_stopped(listener: Listener, stop: StopRequest) -> None:
    console, source = Console(highlight=False), printable(listener.address)
    if not console.is_terminal or console.is_dumb_terminal:
        for news in _news(listener, stop):
            text = news if isinstance(news, str) else status_text(news, source)
            print(text, end="\n\n", flush=True)
        return
    waiting = silent_screen("Connecting...", source, alarming=False)
    with Live(waiting, console=console, screen=True, auto_refresh=False) as live:
        live.refresh()
        for news in _news(listener, stop):
            if isinstance(news, str):
                live.update(silent_screen(news, source), refresh=True)
            else:
                live.update(reading_screen(news, source, console), refresh=True)


def _news(listener: Listener, stop: StopRequest) -> Iterator[Reading | str]:
    """Yield each reading, and once a second while there is none, the reason."""
    heard_s = time.monotonic()
    next_alarm_s = heard_s + SILENT_AFTER_S
    while not stop.requested:
        message, now = listener.receive(_TICK_S), time.monotonic()
        if message is not None:
            heard_s, next_alarm_s = now, now + SILENT_AFTER_S
            try:
                yield parse_status(message)
            except BadMessage as error:
                yield f"NO READING: the peer answers, but {error}"
        elif now >= next_alarm_s:
            next_alarm_s = now + 1
            yield f"NO STATUS for {duration(now - heard_s)}: {listener.why_silent}"
