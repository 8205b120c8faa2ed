"""`irsctl solve`."""

import re
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from irsctl.cli.options import ConfigOption, OutOption
from irsctl.errors import BadInput
from irsctl.files.options import ANTENNAS, AXES, ROLES, SUBCARRIERS, ChannelOptions
from irsctl.stopping import interrupt_on_signals

if TYPE_CHECKING:
    from irsctl.config import Config
    from irsctl.offline.solution import Solution

RESULT_VERSION = 1

NameOption = Annotated[
    list[str] | None,
    typer.Option(
        "--name",
        metavar="ROLE=NAME",
        help="The file's name for h, cascaded, g or r, or one for each user, as in h=h1,h2; "
        "h=none for no direct path. Repeatable.",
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
    typer.Option("--users", metavar="A,B,...", help="The users to take, counted from 0."),
]
ConjugateOption = Annotated[
    str | None,
    typer.Option(
        metavar="ROLES", help="The arrays to conjugate, as in r, h,r or none. By default r."
    ),
]
AntennaOption = Annotated[
    int | None, typer.Option(min=0, metavar="N", help="The transmit antenna to take, from 0.")
]


def channel_options(
    names: list[str] | None,
    axes: str | None,
    users: str | None,
    conjugate: str | None = None,
    antenna: int | None = None,
) -> ChannelOptions:
    return ChannelOptions(
        _names(names or []),
        None if axes is None else _axes(axes),
        None if users is None else _users(users),
        None if conjugate is None else _roles(conjugate),
        antenna,
    )


def bad_option(option: str, value: str, allowed: str) -> BadInput:
    from irsctl.config.explain import bad_value  # slow to import

    return BadInput(bad_value(option, value, allowed))


def _names(given: list[str]) -> dict[str, tuple[str, ...]]:
    names: dict[str, tuple[str, ...]] = {}
    for pair in (pair for text in given for pair in re.split(",(?=[^,]*=)", text)):
        role, _, name = (part.strip() for part in pair.partition("="))
        role, each = role.lower(), _listed(name)
        if role not in ROLES or not all(each) or role in names or (role == "g" and each[1:]):
            raise bad_option("--name", pair, f"ROLE=NAME, once for any of {', '.join(ROLES)}")
        names[role] = each
    if "cascaded" in names and names.keys() & {"g", "r"}:
        raise BadInput("--name takes either cascaded, or g and r")
    return names


def _listed(text: str) -> tuple[str, ...]:
    return tuple(item.strip() for item in text.split(","))


def _axes(text: str) -> tuple[str, ...]:
    axes = _listed(text.lower())
    if SUBCARRIERS in axes and "states" not in axes:  # a band is often measured once
        axes = "states", *axes
    needed = set(axes) - {"users", ANTENNAS, SUBCARRIERS}
    if len(set(axes)) < len(axes) or needed != {"states", "elements"}:
        further = f"with {SUBCARRIERS} and {ANTENNAS} if it has them"
        allowed = f"{','.join(AXES)}, in the file's order, {further}"
        raise bad_option("--axes", text, allowed)
    return axes


def _users(text: str) -> tuple[int, ...]:
    users = tuple(int(user) if re.fullmatch("[0-9]{1,9}", user) else -1 for user in _listed(text))
    if -1 in users or len(set(users)) < len(users):
        raise bad_option("--users", text, "different users, counted from 0, as in 0,1")
    return users


def _roles(text: str) -> tuple[str, ...]:
    if (roles := _listed(text.lower())) != ("none",) and not set(roles) <= set(ROLES):
        raise bad_option("--conjugate", text, f"none, or any of {','.join(ROLES)}")
    return () if roles == ("none",) else roles


def solve(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE...", help="Channels: .npz, .npy, .mat or CSV.")
    ],
    config: ConfigOption,
    out: OutOption,
    name: NameOption = None,
    axes: ChannelAxesOption = None,
    users: UsersOption = None,
    conjugate: ConjugateOption = None,
    antenna: AntennaOption = None,
) -> None:
    """Find the optimum over a file of fading states."""
    interrupt_on_signals()
    import numpy as np

    from irsctl.cli.progress import progress_bar
    from irsctl.config import load_config
    from irsctl.files.channels import read_channels, read_coupled
    from irsctl.storage.writing import check_output, file_kind, write_whole

    options = channel_options(name, axes, users, conjugate, antenna)
    settings = load_config(config)
    check_output(out, *files, config)
    file_kind(out, "npz")
    csi, reading, warnings = read_channels(files, settings.size, options)
    coupled = read_coupled(files[0], settings.size, settings.surface.layout(), options)
    if coupled is not None:
        reading = "; ".join(filter(None, [reading, "the coupling, which the result allows for"]))
    if reading:
        print(f"irsctl: read {reading}", file=sys.stderr)
    for warning in warnings:
        print(f"irsctl: warning: {warning}", file=sys.stderr)
    from irsctl.assembly import check_size  # it loads the compiler, which a bad file need not await

    check_size(settings)
    with progress_bar("loading kernels") as show:
        from irsctl.offline.solution import caveats
        from irsctl.offline.solving import solve_states

        solution = solve_states(
            csi, settings, lambda i, done: show(f"iteration {i}", done), coupled
        )
    with write_whole(out) as result:
        arrays = {key: value for key, value in vars(solution).items() if value is not None}
        np.savez(result, version=RESULT_VERSION, **arrays)
    print(_summary(solution, settings))
    for caveat in caveats(solution, settings, coupled=bool(coupled)):
        print(f"irsctl: warning: {caveat}", file=sys.stderr)
    if solution.stop_reason == "iteration limit":
        print("irsctl: warning: the search was still improving when it ended", file=sys.stderr)


def _summary(solution: "Solution", config: "Config") -> str:
    from irsctl.text import counted, radio_in_words

    system, rate, power = config.system, solution.rate.mean(axis=0), solution.power_w.sum(axis=1)
    trace = ", ".join("infeasible" if step != step else f"{step:.5g}" for step in solution.trace)
    several = system.users > 1
    weights = ", ".join(f"{weight:.3f}" for weight in solution.rate_weights)
    rows = {
        "Problem": f"{system.scheme.upper()}, "
        * several
        + f"{system.adjustment}, {system.solver} solver; "
        f"{counted(len(power), 'state')}, {counted(solution.patterns.shape[2], 'element')}"
        + f", {system.subcarriers} subcarriers"
        * (system.subcarriers > 1),
        "Sum rate" if several else "Rate": f"{rate.sum():#.5g} bit/s/Hz",
        **{
            f"User {user}": f"{rate[user]:#.5g} bit/s/Hz, minimum {minimum:g}"
            for user, minimum in enumerate(system.min_rates)
            if several
        },
        "Mean power": f"{power.mean():#.5g} W, limit {system.average_power_w:.5g}",
        "Peak power": f"{power.max():#.5g} W, limit {system.peak_power_w:.5g}",
        "Multipliers": f"lambda {solution.power_price:.3g} bit/s/Hz per W"
        + f"; rate weights {weights}" * several,
        "Trace": trace,
        "Stop reason": solution.stop_reason,
    }
    if radio := radio_in_words(system.mcs, system.sic_residual_db, system.scheme):
        rows["Radio"] = radio
    if (band := solution.subcarrier_power_w) is not None:
        used = (band.sum(axis=1) > 0).sum(axis=1).mean()
        rows["Subcarriers"] = f"{used:.4g} of {system.subcarriers} get power, on average"
    if (scale := solution.min_rate_scale) is not None and any(system.min_rates):
        rows["Minimums"] = f"met in {(scale == 1).sum()} of {counted(len(scale), 'state')}"
        if scale.min() < 1:
            rows["Minimums"] += f"; the lowest min_rate_scale is {scale.min():.6g}"
    if solution.left_out is not None and solution.left_out.any():
        counts = enumerate(solution.left_out.sum(axis=0).tolist())
        rows["Left out"] = ", ".join(f"user {k} in {counted(n, 'state')}" for k, n in counts if n)
    if system.constraints == "per-state":  # it has no multipliers and no iterations
        del rows["Multipliers"], rows["Trace"], rows["Stop reason"]
    return "\n".join(f"{name:<13}{text}" for name, text in rows.items())
