"""`irsctl solve`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli.options import ConfigOption, OutOption
from irsctl.errors import BadInput
from irsctl.files.options import AXES, ROLES, ChannelOptions
from irsctl.stopping import interrupt_on_signals

if TYPE_CHECKING:
    from irsctl.config import Config
    from irsctl.offline.solving import Solution

RESULT_VERSION = 1

NameOption = Annotated[
    list[str] | None,
    typer.Option(
        "--name",
        metavar="ROLE=NAME",
        help="The file's name for h, cascaded, g or r; h=none for no direct path. Repeatable.",
    ),
]
ChannelAxesOption = Annotated[
    str | None,
    typer.Option(
        "--axes", metavar="ORDER", help="The axes of cascaded or r, as in elements,users,states."
    ),
]
UsersOption = Annotated[
    str | None,
    typer.Option("--users", metavar="A,B", help="The two users to take, counted from 0."),
]


def channel_options(names: list[str] | None, axes: str | None, users: str | None) -> ChannelOptions:
    return ChannelOptions(
        _names(names or []),
        None if axes is None else _axes(axes),
        None if users is None else _users(users),
    )


def bad_option(option: str, value: str, allowed: str) -> BadInput:
    from irsctl.config.explain import bad_value  # slow to import

    return BadInput(bad_value(option, value, allowed))


def _names(given: list[str]) -> dict[str, str]:
    names: dict[str, str] = {}
    for pair in (pair for text in given for pair in text.split(",")):
        role, _, name = (part.strip() for part in pair.partition("="))
        if role not in ROLES or not name or role in names:
            raise bad_option("--name", pair, f"ROLE=NAME, once for any of {', '.join(ROLES)}")
        names[role] = name
    if "cascaded" in names and names.keys() & {"g", "r"}:
        raise BadInput("--name takes either cascaded, or g and r")
    return names


def _axes(text: str) -> tuple[str, ...]:
    axes = tuple(axis.strip() for axis in text.lower().split(","))
    if sorted(axes) != sorted(AXES):
        raise bad_option("--axes", text, f"{','.join(AXES)}, in the file's order")
    return axes


def _users(text: str) -> tuple[int, int]:
    pair = re.fullmatch(r" *([0-9]{1,9}) *, *([0-9]{1,9}) *", text)
    if pair is None or int(pair[1]) == int(pair[2]):
        raise bad_option("--users", text, "two different users, counted from 0, as in 0,1")
    return int(pair[1]), int(pair[2])


def solve(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="Channels: .npz, .mat or CSV.")],
    config: ConfigOption,
    out: OutOption,
    name: NameOption = None,
    axes: ChannelAxesOption = None,
    users: UsersOption = None,
) -> None:
    """Find the optimum over a file of fading states."""
    interrupt_on_signals()
    import numpy as np

    from irsctl.assembly import check_size
    from irsctl.cli.progress import progress_bar
    from irsctl.config import load_config
    from irsctl.files.channels import read_channels
    from irsctl.storage.writing import check_output, file_kind, write_whole

    options = channel_options(name, axes, users)
    settings = load_config(config)
    check_size(settings)
    check_output(out, file, config)
    file_kind(out, "npz")
    csi, reading, warnings = read_channels(file, settings.surface.element_count, options)
    if reading:
        print(f"irsctl: read {reading}", file=sys.stderr)
    for warning in warnings:
        print(f"irsctl: warning: {warning}", file=sys.stderr)
    with progress_bar("loading kernels") as show:
        from irsctl.offline.solving import discarded_note, solve_states

        solution = solve_states(csi, settings, lambda i, done: show(f"iteration {i}", done))
    with write_whole(out) as result:
        np.savez(result, version=RESULT_VERSION, **vars(solution))
    print(_summary(solution, settings))
    if solution.discarded_solves:
        print(f"irsctl: warning: {discarded_note(solution)}", file=sys.stderr)
    if solution.stop_reason == "iteration limit":
        print("irsctl: warning: the search was still improving when it ended", file=sys.stderr)


def _summary(solution: "Solution", config: "Config") -> str:
    from irsctl.text import counted

    system, rate, power = config.system, solution.rate.mean(axis=0), solution.power_w.sum(axis=1)
    trace = ", ".join("infeasible" if step != step else f"{step:.5g}" for step in solution.trace)
    rows = {
        "Problem": f"{system.scheme.upper()}, {system.adjustment}, {system.solver} solver; "
        f"{counted(len(power), 'state')}, {counted(solution.patterns.shape[2], 'element')}",
        "Sum rate": f"{rate.sum():#.5g} bit/s/Hz",
        **{
            f"User {user}": f"{rate[user]:#.5g} bit/s/Hz, minimum {minimum:g}"
            for user, minimum in enumerate(system.min_rates)
        },
        "Mean power": f"{power.mean():#.5g} W, limit {system.average_power_w:.5g}",
        "Peak power": f"{power.max():#.5g} W, limit {system.peak_power_w:.5g}",
        "Multipliers": f"lambda {solution.power_price:.3g} bit/s/Hz per W; "
        f"rate weights {solution.rate_weights[0]:.3f}, {solution.rate_weights[1]:.3f}",
        "Trace": trace,
        "Stop reason": solution.stop_reason,
    }
    return "\n".join(f"{name:<13}{text}" for name, text in rows.items())
