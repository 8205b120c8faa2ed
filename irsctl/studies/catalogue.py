"""The studies: what each varies, and what it compares."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from irsctl.config.sim import positions_near_surface
from irsctl.errors import BadInput
from irsctl.studies.figure import Figure, Point, Series, Subplot
from irsctl.studies.measurements import (
    DELAYS_MS,
    Optimum,
    Realised,
    Solved,
    config_of,
    pilot_states,
)
from irsctl.studies.setting import Setting
from irsctl.studies.tasks import Runner, Task
from irsctl.text import quote

Build = Callable[[Setting, Runner], Figure]
Changes = dict[str, dict[str, Any]]

SCHEMES = ("noma", "tdma", "fdma")
_BRUTE_FORCE_PATTERNS = 4096
_SPEEDS_M_S = (0.1, 0.3, 1.0, 2.0, 3.0, 5.0, 10.0, 20.0, 30.0)
_USERS, _BLOCKAGE_DB = (1, 2, 4, 8, 16), 40
_LIGHT_M_S = 299_792_458
_POWER = "average_power_dbm", "Average power (dBm)"


class _Curve(NamedTuple):
    scheme: str
    adjustment: str | None  # None without a surface

    @property
    def series(self) -> Series:
        name = self.scheme.upper() if self.adjustment or self.scheme == "noma" else "OMA"
        style = ("dynamic", "one-time", None).index(self.adjustment)
        return Series(
            f"{name}, {self.adjustment or 'no surface'}", SCHEMES.index(self.scheme), style
        )

    def optimum(self, setting: Setting, changes: Changes) -> Optimum:
        system = {"scheme": self.scheme, "adjustment": self.adjustment or "dynamic"}
        changes = changes | {"system": changes.get("system", {}) | system}
        if self.adjustment is None:
            place = {"surface_position": setting.config.sim.surface_position}
            changes |= {"surface": setting.resized(1), "sim": place}
            return Optimum(setting.variant(**changes), setting.states, "absent")
        return Optimum(setting.variant(**changes), setting.states)


_DYNAMIC = [_Curve(scheme, "dynamic") for scheme in SCHEMES]
_ONE_TIME = [_Curve(scheme, "one-time") for scheme in SCHEMES]
_NO_SURFACE = [_Curve("noma", None), _Curve("tdma", None)]


def _sweep(
    setting: Setting,
    axis: tuple[str, str],
    steps: dict[float, Changes],
    curves: list[_Curve],
    baseline: _Curve,
) -> Subplot:
    points = [
        Point(curve.series, x, curve.optimum(setting, step), baseline.optimum(setting, step))
        for curve in curves
        for x, step in steps.items()
    ]
    return Subplot(f"{setting.states:,} states", *axis, baseline.series.label, points)


def _powers(setting: Setting) -> dict[float, Changes]:
    system = setting.config.system
    average, peak = system.average_power_dbm, system.peak_power_dbm
    return {
        average + more: {
            "system": {"average_power_dbm": average + more, "peak_power_dbm": peak + more}
        }
        for more in range(-10, 21, 5)
        if average + more >= -100 and peak + more <= 100
    }


def convergence(setting: Setting, runner: Runner) -> Figure:
    runs = {}
    for colour, scheme in enumerate(SCHEMES):
        system = {"scheme": scheme, "adjustment": "dynamic", "solver": "srocr"}
        for style, phases in enumerate(("quantised", "continuous")):
            solved = Solved(setting.variant(system=system), setting.srocr_states, style == 0)
            runs[Series(f"{scheme.upper()}, {phases}", colour, style)] = solved
    plans = runner.run([solved.plan() for solved in runs.values()], "running SROCR")
    points = [
        Point(series, i, replace(solved, iteration=i), replace(solved, iteration=0))
        for (series, solved), plan in zip(runs.items(), plans, strict=True)
        for i in range(len(plan["steps"]))
    ]
    title = f"{setting.srocr_states} states"
    subplot = Subplot(title, "iteration", "Iteration", "the random start", points)
    return Figure("Convergence of Algorithms 3 and 4", [subplot])


def adjustment(setting: Setting, _: Runner) -> Figure:
    subplot = _sweep(setting, _POWER, _powers(setting), _DYNAMIC + _ONE_TIME, _DYNAMIC[0])
    return Figure("Dynamic and one-time adjustment", [subplot])


def dynamic(setting: Setting, _: Runner) -> Figure:
    subplot = _sweep(setting, _POWER, _powers(setting), _DYNAMIC + _NO_SURFACE, _DYNAMIC[0])
    return Figure("Dynamic adjustment, with and without the surface", [subplot])


def min_rate(setting: Setting, runner: Runner) -> Figure:
    tables = _DYNAMIC[0].optimum(setting, {}).tables
    pilot = pilot_states(config_of(tables), setting.states)
    task = Task.of("highest_common_rate", tables=tables, states=pilot)
    highest = max(runner.run([task], "finding the range of rates")[0], 1e-12)
    step = float(f"{highest / 11:.1g}")
    rates = [float(f"{i * step:.3g}") for i in range(int(highest / step) + 2)]
    steps: dict[float, Changes] = {rate: {"system": {"min_rate": rate}} for rate in rates}
    axis = "min_rate", "Minimum rate (bit/s/Hz)"
    return Figure("Minimum rate", [_sweep(setting, axis, steps, _DYNAMIC, _DYNAMIC[0])])


def one_time(setting: Setting, _: Runner) -> Figure:
    powers, config = _powers(setting), setting.config
    whole = _sweep(setting, _POWER, powers, _ONE_TIME + _NO_SURFACE, _ONE_TIME[0])
    choices = len(config.surface.phase_states().reflection)
    elements = min(int(math.log(_BRUTE_FORCE_PATTERNS + 0.5, choices)), config.surface.group_count)
    states = setting.srocr_states * config.system.block_states

    def solved(solver: str, step: Changes) -> Solved:
        system = step["system"] | {"scheme": "noma", "adjustment": "one-time", "solver": solver}
        return Solved(setting.variant(system=system, surface=setting.resized(elements)), states)

    points = [
        Point(Series(solver, 3 + i, i), x, solved(solver, step), solved("exhaustive", step))
        for i, solver in enumerate(("exhaustive", "fast", "srocr"))
        for x, step in powers.items()
    ]
    title = f"NOMA on {elements} elements, {states:,} states"
    small = Subplot(title, *_POWER, "exhaustive search", points)
    return Figure("One-time adjustment, and brute force on a small surface", [whole, small])


def elements(setting: Setting, _: Runner) -> Figure:
    counts = 10, 20, 30, 50, 75, 100, 150
    steps: dict[float, Changes] = {count: {"surface": setting.resized(count)} for count in counts}
    subplot = _sweep(
        setting, ("elements", "Elements"), steps, _ONE_TIME + _NO_SURFACE, _NO_SURFACE[0]
    )
    return Figure("Number of elements", [subplot])


def position(setting: Setting, _: Runner) -> Figure:
    sim = setting.config.sim
    heading = complex(*sim.surface_position) or 1
    farthest = max(math.hypot(*user) for user in sim.user_positions)
    step = float(f"{max(farthest, 1) / 10:.1g}")
    steps: dict[float, Changes] = {}
    for distance in (round(i * step, 6) for i in range(1, int(max(farthest, 1) / step) + 1)):
        place = distance * heading / abs(heading)
        steps[distance] = {"sim": {"surface_position": [place.real, place.imag]}}
    axis = "distance_m", "Distance from the base station to the surface (m)"
    subplot = _sweep(setting, axis, steps, _ONE_TIME + _NO_SURFACE, _NO_SURFACE[0])
    return Figure("Position of the surface", [subplot])


def bits(setting: Setting, _: Runner) -> Figure:
    def at(curve: _Curve, count: int) -> Optimum:
        return curve.optimum(setting, {"surface": setting.idealised(count)})

    points = [
        Point(curve.series, count, at(curve, count), at(curve, 8))
        for curve in (*_DYNAMIC[:2], *_ONE_TIME[:2])
        for count in range(1, 7)
    ]
    subplot = Subplot(f"{setting.states:,} states", "bits", "Phase bits", "8 bits", points)
    return Figure("Loss against phase bits", [subplot])


def mobility(setting: Setting, _: Runner) -> Figure:
    def pair(series: Series, x: float, speed: float, delay_ms: float) -> Iterable[Point]:
        doppler_hz = speed * setting.carrier_ghz * 1e9 / _LIGHT_M_S
        both = {
            kind: Realised(
                setting.variant(system={"adjustment": kind}), setting.states, doppler_hz, delay_ms
            )
            for kind in ("dynamic", "one-time")
        }
        for style, (kind, realised) in enumerate(both.items()):
            labelled = Series(f"{kind}, {series.label}", series.colour, style)
            yield Point(labelled, x, realised, both["one-time"])

    title = f"{setting.states:,} states at {setting.config.sim.rate_hz:g} a second"
    by_speed = Subplot(title, "speed_m_s", "Speed (m/s)", "one-time adjustment", [], True, True)
    by_delay = replace(by_speed, x_name="delay_ms", x_label="Link delay (ms)", points=[])
    for colour, delay_ms in enumerate(DELAYS_MS[::2]):
        for speed in _SPEEDS_M_S:
            by_speed.points += pair(Series(f"{delay_ms:g} ms", colour), speed, speed, delay_ms)
    for colour, speed in enumerate((1.0, 10.0, 30.0), 3):
        for delay_ms in DELAYS_MS:
            by_delay.points += pair(Series(f"{speed:g} m/s", colour), delay_ms, speed, delay_ms)
    scheme = setting.config.system.scheme.upper()
    title = f"Realised rate of {scheme} with moving users, at {setting.carrier_ghz:g} GHz"
    return Figure(title, [by_speed, by_delay])


def users(setting: Setting, _: Runner) -> Figure:
    def optimum(curve: _Curve, count: int, objective: str) -> Optimum:
        system = dict.fromkeys(("min_rate", "priority", "constraints"))
        sim = {"user_positions": positions_near_surface(count), "blockage_db": _BLOCKAGE_DB}
        changes: Changes = {
            "system": system | {"users": count, "objective": objective},
            "sim": dict.fromkeys(("surface_position", "blocked_fraction", "scene")) | sim,
        }
        return curve.optimum(setting, changes)

    # With even priorities and no minimums, what max-min maximises is the sum of the equal rates.
    subplots = []
    for objective, title in ("sum-rate", "Highest sum"), ("max-min", "Equal rates"):
        noma = {count: optimum(_DYNAMIC[0], count, objective) for count in _USERS}
        points = [
            Point(curve.series, count, optimum(curve, count, objective), noma[count])
            for curve in _DYNAMIC
            for count in _USERS
        ]
        floor = Series("NOMA, random pattern", 3, 2)
        points += [Point(floor, k, replace(noma[k], surface="random"), noma[k]) for k in _USERS]
        title = f"{title}, {setting.states:,} states"
        subplots.append(Subplot(title, "users", "Users", _DYNAMIC[0].series.label, points))
    where = f"users 3 to 5 m from the surface, direct paths blocked by {_BLOCKAGE_DB} dB"
    return Figure("Number of users", subplots, f"no minimum rate, {where}")


def point(setting: Setting, _: Runner) -> Figure:
    system = setting.config.system
    curve, steps = _Curve(system.scheme, system.adjustment), {system.average_power_dbm: Changes()}
    subplot = _sweep(setting, _POWER, steps, [curve], curve._replace(adjustment=None))
    return Figure("The configured setting", [subplot])


_ALL = convergence, adjustment, dynamic, min_rate, one_time, elements, position, bits, mobility


def select(name: str) -> dict[str, Build]:
    studies: dict[str, Build] = {build.__name__.replace("_", "-"): build for build in _ALL}
    if name == "all":
        return studies
    studies |= {"users": users, "point": point}
    if name not in studies:
        raise BadInput(f"there is no study {quote(name)}; expected {', '.join(studies)} or all")
    return {name: studies[name]}
