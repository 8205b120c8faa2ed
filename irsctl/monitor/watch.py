"""`irsctl watch`: its loop and its screen. All is Text, so that nothing is read as markup."""

import textwrap
import time

import numpy as np
from rich.console import Console, Group
from rich.live import Live
from rich.text import Text

from irsctl.model.layout import Layout
from irsctl.monitor import summary as words
from irsctl.monitor.listener import Listener, follow
from irsctl.monitor.picture import fit_picture
from irsctl.monitor.reading import (
    Reading,
    cautions,
    problems,
)
from irsctl.stopping import StopRequest
from irsctl.text import printable


def watch_until_stopped(listener: Listener, stop: StopRequest) -> None:
    console, source = Console(highlight=False), printable(listener.address)
    if not console.is_terminal or console.is_dumb_terminal:
        for news in follow(listener, stop):
            text = news if isinstance(news, str) else words.status_text(news, source)
            print(text, end="\n\n", flush=True)
        return
    waiting = silent_screen("Connecting...", source, alarming=False)
    with Live(waiting, console=console, screen=True, auto_refresh=False) as live:
        live.refresh()
        for news in follow(listener, stop):
            if isinstance(news, str):
                live.update(silent_screen(news, source), refresh=True)
            else:
                live.update(reading_screen(news, source, console), refresh=True)


_FIGURES_WIDTH, _GAP = 47, 1  # leaves 32 of 80 columns, for a 16 x 16 board
_NARROWEST_PICTURE = 16
_MOST_PROBLEM_LINES = 4
_BAR_WIDTH = 32
_RATE_CELL_WIDTH = 9
_PAGE_S = 2


def silent_screen(reason: str, source: str, *, alarming: bool = True) -> Group:
    """No figures at all, as they would be old."""
    return Group(_title(source), Text(reason, style="bold red" if alarming else ""))


def reading_screen(reading: Reading, source: str, console: Console) -> Group:
    width, height = console.size
    top = [_title(f"{source}  {words.setting(reading)}"), *_verdict(reading, width)]
    room, picture_width = max(height - len(top), 1), width - _FIGURES_WIDTH - _GAP
    beside = picture_width >= _NARROWEST_PICTURE
    lines = _figures(reading, _FIGURES_WIDTH if beside else width, room, console)
    if beside:
        picture = _patterns(reading, picture_width, room, console)
        lines += [Text() for _ in range(len(picture) - len(lines))]
        for line, part in zip(lines, picture, strict=False):
            line.truncate(_FIGURES_WIDTH + _GAP, pad=True)
            line.append_text(part)
    elif room - len(lines) >= 4:
        lines += _patterns(reading, width, room - len(lines), console)
    for line in top + lines:
        line.truncate(width, overflow="crop")
    return Group(*top, *lines)


def _title(subject: str) -> Text:
    return Text.assemble(("irsctl", "bold"), f"  {time.strftime('%H:%M:%S')}  {subject}")


def _verdict(reading: Reading, width: int) -> list[Text]:
    found, current = problems(reading), words.is_current(reading)
    coverage = Text(f"Figures: {words.coverage(reading)}", style="dim" if current else "yellow")
    warnings = [Text(f"WARNING: {caution}", style="yellow") for caution in cautions(reading)]
    if not found:
        return [Text("HEALTHY", style="bold green"), *warnings, coverage]
    # A long cause gives way, so that every problem is named.
    share = max(_MOST_PROBLEM_LINES * width // len(found) - 20, 45)
    text = "; ".join(textwrap.shorten(problem, share, placeholder="...") for problem in found)
    lines = textwrap.wrap(
        f"NOT HEALTHY: {text}", max(width, 20), max_lines=_MOST_PROBLEM_LINES, placeholder="..."
    )
    return [*(Text(line, style="bold red") for line in lines), *warnings, coverage]


def _figures(reading: Reading, width: int, height: int, console: Console) -> list[Text]:
    current = words.is_current(reading)
    targets = [
        _labelled(label, texts, width, "" if current else "dim")
        for label, texts in words.target_facts(reading).items()
    ]
    goal, others = (
        [line for label, texts in facts.items() for line in _labelled(label, texts, width, "")]
        for facts in (words.goal_facts(reading), words.other_facts(reading))
    )
    spare = height - len(goal) - sum(map(len, targets)) - len(others)
    bars = _bars(reading, console.options.ascii_only) if reading.recent_states else []
    if bars and len(bars) <= spare:
        for target, bar in zip(targets, bars, strict=True):
            target.append(Text(" " * words.LABEL_WIDTH) + bar)
    elif spare < 0 and reading.users > 2:
        targets[:-1] = [_rate_grid(reading, width)]
    lines = goal + [line for target in targets for line in target] + others
    if len(lines) > height:
        lines[height - 1 :] = [Text("More in a taller window, or `irsctl status`", style="dim")]
    return lines


def _labelled(label: str, texts: list[str], width: int, style: str) -> list[Text]:
    room = max(width - words.LABEL_WIDTH, 10)
    parts = [part for text in texts for part in textwrap.wrap(text, room)]
    return [
        Text.assemble((("" if n else label).ljust(words.LABEL_WIDTH), "bold"), (part, style))
        for n, part in enumerate(parts)
    ]


def _rate_grid(reading: Reading, width: int) -> list[Text]:
    """Return several users' rates on each line, for when a line each would not fit."""
    known, low, high = reading.recent_states > 0, min(reading.min_rate), max(reading.min_rate)
    short = [known and not met for met in reading.min_rate_met]
    heading = "bit/s/Hz by user"
    if high:
        heading += f", minimum {low:g}" + f" to {high:g}" * (low < high)
    style = "" if words.is_current(reading) else "dim"
    lines = _labelled("Rates", [heading] + ["! is below its minimum"] * any(short), width, style)
    across = max((width - words.LABEL_WIDTH) // _RATE_CELL_WIDTH, 1)
    for user, rate in enumerate(reading.average_rate):
        if user % across == 0:
            lines.append(Text(" " * words.LABEL_WIDTH, style))
        figure = f"{rate:.{2 if rate < 10 else 1}f}{'!' * short[user]}" if known else "-"
        lines[-1].append(f"{user:>2}:", "dim")
        lines[-1].append(figure.ljust(_RATE_CELL_WIDTH - 3), "red" if short[user] else "")
    return lines


def _bars(reading: Reading, plain: bool) -> list[Text]:
    """Return a bar for each user, on one scale, and one for the power."""
    current = words.is_current(reading)
    top_rate = 1.15 * max(*reading.average_rate, *reading.min_rate)
    users = zip(reading.average_rate, reading.min_rate, reading.min_rate_met, strict=True)
    bars = [(rate, least, top_rate, "green" if met else "red") for rate, least, met in users]
    power_w, budget_w = reading.average_power_w, reading.power_budget_w
    bars.append((power_w, budget_w, max(1.25 * budget_w, power_w), "cyan"))
    return [
        _bar(value, target, top, colour if current else "dim", plain)
        for value, target, top, colour in bars
    ]


def _bar(value: float, target: float, top: float, style: str, plain: bool) -> Text:
    full, empty, mark = "=.|" if plain else "━─┃"
    filled, marked = (
        round(_BAR_WIDTH * min(max(x / top, 0), 1)) if top > 0 else 0 for x in (value, target)
    )
    cells = [(full, style)] * filled + [(empty, "bright_black")] * (_BAR_WIDTH - filled)
    if target > 0:
        cells.insert(marked, (mark, "bold"))
    return Text.assemble(*cells)


def _patterns(reading: Reading, width: int, height: int, console: Console) -> list[Text]:
    if (decision := reading.last_decision) is None:
        return []
    layout = Layout(reading.placements)
    doubt = "".join(f", {word}" for word in words.pattern_doubts(reading))
    patterns, lines = np.array(decision.patterns, np.uint8), []
    count = shown = len(patterns)
    if count > 2:  # as many as fit in full detail, and the others in turn
        each = 1 + len(fit_picture(console, patterns[0], layout, reading.bits, width, height))
        shown = count if count * each <= height else max((height - 1) // each, 2)
    first = int(time.monotonic() / _PAGE_S) % -(-count // shown) * shown
    if shown < count:
        lines.append(Text(f"{count} patterns, {shown} at a time", style="dim"))
    room = (height - len(lines)) // shown - 1
    for user in range(first, min(first + shown, count)):
        name = f"User {user}'s" if count > 1 else "Last pattern"
        lines.append(Text(name + doubt, style="bold yellow" if doubt else "bold"))
        lines += fit_picture(console, patterns[user], layout, reading.bits, width, room)
    return lines[:height]
