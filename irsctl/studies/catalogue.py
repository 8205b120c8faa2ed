"""The studies: what each varies, and what it compares."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from irsctl.config.sim import EXAMPLE_MCS, EXAMPLE_MCS_IN_WORDS, positions_near_surface
from irsctl.errors import BadInput
from irsctl.studies.figure import Figure, Point, Quantity, Series, Subplot
from irsctl.studies.measurements import (
    CONTROLS,
    Control,
    Optimum,
    Realised,
    Solved,
    SurfaceUse,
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
_MORE_POWER_DB, _BITS = range(-10, 21, 5), range(1, 7)
_ELEMENTS = 10, 20, 30, 50, 75, 100, 150
_SPEEDS_M_S, _AT_DELAY_MS = (0.3, 1.0, 3.0, 5.0, 10.0, 20.0, 30.0), 1.0
_DELAYS_MS, _AT_SPEED_M_S = (0.3, 1.0, 3.0, 5.0, 10.0), 3.0
_OUTAGE = 0.1
_USERS, _BLOCKAGE_DB = (1, 2, 4, 8, 16), 40
_SPREADS_NS, _SUBCARRIERS = (1, 3, 10, 30, 100, 300), 64
_RESIDUALS_DB, _RAISED_DB = range(-60, -9, 5), 15
_NO_AIMS: dict[str, Any] = dict.fromkeys(("min_rate", "priority", "constraints"))
_LIGHT_M_S = 299_792_458
_POWER = "average_power_dbm", "Average power (dBm)"
_RATES: tuple[Quantity, ...] = "sum_rate", "difference"
_SCHEMES_APART: tuple[Quantity, ...] = "sum_rate", "noma_difference"
_EVERYTHING: tuple[Quantity, ...] = "sum_rate", "difference", "noma_difference"
# How the surface is used: its name, and its place in `figures.COLOURS`.
_USES = {
    "dynamic": ("dynamic", 0),
    "one-time": ("one-time", 1),
    "random": ("random pattern", 2),
    "zero": ("all-zero pattern", 3),
    "absent": ("no surface", 6),
}


class _Curve(NamedTuple):
    scheme: str
    use: str  # of `_USES`

    @property
    def series(self) -> Series:
        name = "OMA" if self.use == "absent" and self.scheme != "noma" else self.scheme.upper()
        use, colour = _USES[self.use]
        return Series(f"{name}, {use}", colour, SCHEMES.index(self.scheme))

    def optimum(self, setting: Setting, changes: Changes) -> Optimum:
        adjustment = "one-time" if self.use == "one-time" else "dynamic"
        system = {"scheme": self.scheme, "adjustment": adjustment}
        changes = changes | {"system": changes.get("system", {}) | system}
        if self.use == "absent":
            if self.scheme == "tdma":  # with no patterns to switch, FDMA can do all that it can
                changes["system"]["scheme"] = "fdma"
            place = {"surface_position": setting.config.sim.surface_position}
            changes |= {"surface": setting.resized(1), "sim": changes.get("sim", {}) | place}
            return Optimum(setting.variant(**changes), setting.states, "absent")
        surface: SurfaceUse = "random" if self.use == "random" else "optimised"
        return Optimum(setting.variant(**changes), setting.states, surface)


_DYNAMIC = [_Curve(scheme, "dynamic") for scheme in SCHEMES]
_ONE_TIME = [_Curve(scheme, "one-time") for scheme in SCHEMES]
_RANDOM = _Curve("noma", "random")
_FLOORS = [_Curve("noma", "absent"), _Curve("tdma", "absent"), _RANDOM]


def _sweep(
    setting: Setting,
    axis: tuple[str, str],
    steps: dict[float, Changes],
    curves: Sequence[_Curve],
    baseline: _Curve,
    shown: tuple[Quantity, ...] = _RATES,
) -> Subplot:
    def point(curve: _Curve, x: float) -> Point:
        own, other = (each.optimum(setting, steps[x]) for each in (curve, baseline))
        noma = curve._replace(scheme="noma")
        peer = noma.optimum(setting, steps[x]) if noma in curves else None
        return Point(curve.series, x, own, other, peer)

    points = [point(curve, x) for curve in curves for x in steps]
    return Subplot(*axis, baseline.series.label, points, shown)


def _powers(setting: Setting, raised_db: int = 0) -> dict[float, Changes]:
    system = setting.config.system
    average, peak = system.average_power_dbm, system.peak_power_dbm
    return {
        average + more: {
            "system": {"average_power_dbm": average + more, "peak_power_dbm": peak + more}
        }
        for more in (raised_db + step for step in _MORE_POWER_DB)
        if average + more >= -100 and peak + more <= 100
    }


def convergence(setting: Setting, runner: Runner) -> Figure:
    runs = {}
    for colour, phases in (0, "quantised"), (4, "continuous"):
        for shape, scheme in enumerate(SCHEMES):
            system = {"scheme": scheme, "adjustment": "dynamic", "solver": "srocr"}
            solved = Solved(setting.variant(system=system), setting.srocr_states, colour == 0)
            runs[Series(f"{scheme.upper()}, {phases}", colour, shape)] = solved
    plans = runner.run([solved.plan() for solved in runs.values()], "running SROCR")
    points = [
        Point(series, i, replace(solved, iteration=i), replace(solved, iteration=0))
        for (series, solved), plan in zip(runs.items(), plans, strict=True)
        for i in range(len(plan["steps"]))
    ]
    subplot = Subplot("iteration", "Iteration", "the random start", points, ("difference",))
    return Figure("Convergence of Algorithms 3 and 4", [subplot])


def adjustment(setting: Setting, _: Runner) -> Figure:
    curves = [*_DYNAMIC, *_ONE_TIME, _RANDOM]
    subplot = _sweep(setting, _POWER, _powers(setting), curves, _DYNAMIC[0], _EVERYTHING)
    return Figure("Dynamic and one-time adjustment", [subplot])


def dynamic(setting: Setting, _: Runner) -> Figure:
    curves = _DYNAMIC + _FLOORS
    subplot = _sweep(setting, _POWER, _powers(setting), curves, _DYNAMIC[0], _EVERYTHING)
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
    subplot = _sweep(setting, axis, steps, [*_DYNAMIC, _RANDOM], _DYNAMIC[0], _SCHEMES_APART)
    return Figure("Minimum rate", [subplot])


def one_time(setting: Setting, _: Runner) -> Figure:
    whole = _sweep(setting, _POWER, _powers(setting), _ONE_TIME + _FLOORS, _ONE_TIME[0])
    subplots = [whole, _brute_force(setting)]
    return Figure("One-time adjustment, and brute force on a small surface", subplots)


def _brute_force(setting: Setting) -> Subplot:
    config = setting.config
    choices = len(config.surface.phase_states().reflection)
    elements = min(int(math.log(_BRUTE_FORCE_PATTERNS + 0.5, choices)), config.surface.group_count)
    states = setting.srocr_states * config.system.block_states

    def solved(step: Changes, solver: str = "fast", surface: SurfaceUse = "optimised") -> Solved:
        system = step["system"] | {"scheme": "noma", "adjustment": "one-time", "solver": solver}
        tables = setting.variant(system=system, surface=setting.resized(elements))
        return Solved(tables, states, surface=surface)

    rivals = {
        Series(solver, _USES["one-time"][1], shape): partial(solved, solver=solver)
        for shape, solver in enumerate(("exhaustive", "fast", "srocr"))
    }
    rivals[Series(*_USES["random"])] = partial(solved, surface="random")
    rivals[Series(*_USES["zero"])] = partial(solved, surface="zero")
    # With the direct paths blocked, so few elements need more power to meet the minimum rates.
    powers = _powers(setting, 20 * (setting.name == "blocked"))
    points = [
        Point(series, x, rival(step), solved(step, "exhaustive"))
        for series, rival in rivals.items()
        for x, step in powers.items()
    ]
    title = f"NOMA on {elements} elements"
    return Subplot(*_POWER, "exhaustive search", points, title=title)


def elements(setting: Setting, _: Runner) -> Figure:
    steps: dict[float, Changes] = {n: {"surface": setting.resized(n)} for n in _ELEMENTS}
    subplot = _sweep(setting, ("elements", "Elements"), steps, _ONE_TIME + _FLOORS, _FLOORS[0])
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
    axis = "distance_m", "From the base station to the surface (m)"
    subplot = _sweep(setting, axis, steps, _ONE_TIME + _FLOORS, _FLOORS[0])
    return Figure("Position of the surface", [subplot])


def bits(setting: Setting, _: Runner) -> Figure:
    def at(curve: _Curve, count: int) -> Optimum:
        return curve.optimum(setting, {"surface": setting.idealised(count)})

    points = [
        Point(curve.series, count, at(curve, count), at(curve, 8))
        for curve in (*_DYNAMIC[:2], *_ONE_TIME[:2], _RANDOM)
        for count in _BITS
    ]
    return Figure("Loss against phase bits", [Subplot("bits", "Phase bits", "8 bits", points)])


def mobility(setting: Setting, _: Runner) -> Figure:
    system, sim = setting.config.system, setting.config.sim
    outage = system.outage or _OUTAGE
    tables = setting.variant(system={"outage": outage})

    def subplot(
        axis: tuple[str, str], held: str, steps: dict[float, tuple[float, float]]
    ) -> Subplot:
        points, dynamic = [], []
        for control in CONTROLS:
            use, colour = _USES[control.use]
            predicted = ", predicted" * control.predicts
            series = Series(f"{use}{predicted}, {held}", colour, control.predicts, use + predicted)
            dynamic += [series] * (control.use == "dynamic")
            for x, (speed, delay_ms) in steps.items():
                doppler_hz = speed * setting.carrier_ghz * 1e9 / _LIGHT_M_S
                own = Realised(tables, setting.states, doppler_hz, delay_ms, control)
                rival = replace(own, control=Control("one-time", control.predicts))
                points.append(Point(series, x, own, rival, None, f"one-time adjustment{predicted}"))
        shown: tuple[Quantity, ...] = *_RATES, "safe_goodput", "safe_outage"
        return Subplot(*axis, "one-time adjustment", points, shown, f"at {held}", True, (*dynamic,))

    speeds = {speed: (speed, _AT_DELAY_MS) for speed in _SPEEDS_M_S}
    delays = {delay_ms: (_AT_SPEED_M_S, delay_ms) for delay_ms in _DELAYS_MS}
    subplots = [
        subplot(("speed_m_s", "Speed (m/s)"), f"{_AT_DELAY_MS:g} ms", speeds),
        subplot(("delay_ms", "Age of the CSI (ms)"), f"{_AT_SPEED_M_S:g} m/s", delays),
    ]
    errors = "no errors"
    if sim.estimation_error_db is not None:
        errors = f"errors at {sim.estimation_error_db:g} dB"
    remark = (
        f"CSI comes {sim.rate_hz:g} times a second, with {errors}, and is equally old for all "
        f"curves. Goodput and outage are at the safe rates for an outage of {outage:g}."
    )
    title = f"{system.scheme.upper()} with moving users, at {setting.carrier_ghz:g} GHz"
    return Figure(title, subplots, remark)


def users(setting: Setting, _: Runner) -> Figure:
    def step(count: int, objective: str, constraints: str) -> Changes:
        system = {"users": count, "objective": objective, "constraints": constraints}
        sim = {"user_positions": positions_near_surface(count), "blockage_db": _BLOCKAGE_DB}
        return {
            "system": _NO_AIMS | system,
            "sim": dict.fromkeys(("surface_position", "blocked_fraction", "scene")) | sim,
        }

    # With even priorities and no minimums, what max-min maximises is the sum of the equal rates.
    subplots, curves = [], [*_DYNAMIC, _RANDOM]
    for title, aim in {
        "Highest sum": ("sum-rate", "average"),
        "Equal mean rates": ("max-min", "average"),
        "Equal rates in each state": ("max-min", "per-state"),
    }.items():
        steps: dict[float, Changes] = {count: step(count, *aim) for count in _USERS}
        subplot = _sweep(setting, ("users", "Users"), steps, curves, _DYNAMIC[0], _SCHEMES_APART)
        subplots.append(replace(subplot, title=title, logarithmic=True, setting="users"))
    where = f"users 3 to 5 m from the surface, direct paths blocked by {_BLOCKAGE_DB} dB"
    remark = "In (c) every state meets the power limit, and each user counts as the worst."
    return Figure("Number of users", subplots, remark, f"no minimum rate, {where}")


def delay_spread(setting: Setting, _: Runner) -> Figure:
    subcarriers, sim = setting.config.system.subcarriers, setting.config.sim
    subcarriers = subcarriers if subcarriers > 1 else _SUBCARRIERS
    # Equal rates are always within reach, even of the floors, and make the schemes serve everyone.
    system = _NO_AIMS | {"objective": "max-min", "subcarriers": subcarriers}
    steps: dict[float, Changes] = {
        spread: {"system": system, "sim": {"delay_spread_ns": spread}} for spread in _SPREADS_NS
    }
    axis, curves = ("delay_spread_ns", "RMS delay spread (ns)"), _DYNAMIC + _FLOORS
    subplot = _sweep(setting, axis, steps, curves, _FLOORS[0], _EVERYTHING)
    title = f"Delay spread, with {subcarriers} subcarriers over {sim.bandwidth_mhz:g} MHz"
    users = f"{sim.taps} taps, equal mean rates, {setting.places()}"
    return Figure(title, [replace(subplot, logarithmic=True)], users=users)


def residual(setting: Setting, _: Runner) -> Figure:
    # In the paper's geometry, or with little power, NOMA has next to no lead to lose.
    raised_db = _RAISED_DB * (setting.name == "paper")
    setting = setting.blocked({}) if setting.name == "paper" else setting
    system = setting.config.system
    powers = {key: getattr(system, key) + raised_db for key in (_POWER[0], "peak_power_dbm")}
    aims = {
        f"Sum at {powers[_POWER[0]]:g} dBm": powers,
        "Equal rates": _NO_AIMS | {"objective": "max-min", "constraints": "per-state"},
    }
    noma, tdma, fdma = _DYNAMIC
    planned, unplanned = Series("NOMA for the residual", 0), Series("NOMA for perfect SIC", 1)

    def subplot(title: str, changes: dict[str, Any]) -> Subplot:
        def at(curve: _Curve, residual_db: float | None = None) -> Optimum:
            return curve.optimum(setting, {"system": changes | {"sic_residual_db": residual_db}})

        curves: dict[Series, Callable[[float], Optimum]] = {
            planned: partial(at, noma),
            unplanned: lambda db: replace(at(noma), unplanned_db=db),
            Series("TDMA", 2, 1): lambda _: at(tdma),
            Series("FDMA", 3, 2): lambda _: at(fdma),
        }
        points = [
            Point(series, db, optimum(db), at(tdma), at(noma, db))
            for series, optimum in curves.items()
            for db in _RESIDUALS_DB
        ]
        axis = "sic_residual_db", "Residual of SIC (dB)"
        return Subplot(*axis, "TDMA", points, title=title, setting=setting.name)

    subplots = [
        subplot(f"{aim},\n{rates}", changes | {"mcs": mcs})
        for aim, changes in aims.items()
        for rates, mcs in (("Shannon's rates", None), ("rate table", system.mcs or EXAMPLE_MCS))
    ]
    table = "the configured one" if system.mcs else f"an example: {EXAMPLE_MCS_IN_WORDS}"
    remark = (
        f"Adjustment is dynamic. The table is {table}. NOMA for perfect SIC keeps its patterns and "
        "powers, and gets the rates that they carry under the residual. In (c) and (d) there is "
        "no minimum, and every state meets the power limit and gives equal rates, or else counts "
        "each user as its worst."
    )
    return Figure("NOMA against OMA under imperfect SIC", subplots, remark, setting.users(), False)


def point(setting: Setting, _: Runner) -> Figure:
    system = setting.config.system
    curve, steps = _Curve(system.scheme, system.adjustment), {system.average_power_dbm: Changes()}
    subplot = _sweep(setting, _POWER, steps, [curve], curve._replace(use="absent"))
    return Figure("The configured setting", [subplot])


_ALL = convergence, adjustment, dynamic, min_rate, one_time, elements, position, bits, mobility
_OTHERS = users, delay_spread, residual, point
_IN_ONE_SETTING = convergence, users, residual, point
# These hold the power, at which the floors cannot meet the paper's minimum rate once blocked.
_BLOCKED_WITH_NO_MINIMUM = elements, position, bits, mobility


def _in_each_setting(build: Build, setting: Setting, runner: Runner) -> Figure:
    settings, remarks = [setting], []
    if setting.name == "paper" and build not in _IN_ONE_SETTING:
        eased = build in _BLOCKED_WITH_NO_MINIMUM
        settings.append(setting.blocked(system={"min_rate": 0} if eased else {}))
        remarks.append(f"Blocked: {settings[1].places()}{', no minimum rate' * eased}.")
    figures = [build(each, runner) for each in settings]
    subplots = [
        replace(subplot, setting=subplot.setting or each.name)
        for each, figure in zip(settings, figures, strict=True)
        for subplot in figure.subplots
    ]
    counts = dict.fromkeys(f"{subplot.points[0].measurement.states:,}" for subplot in subplots)
    remarks += [f"Fading states for each point: {', then '.join(counts)}.", figures[0].remark]
    return replace(figures[0], subplots=subplots, remark=" ".join(remarks).strip())


def select(name: str) -> dict[str, Build]:
    studies = {build.__name__.replace("_", "-"): build for build in (*_ALL, *_OTHERS)}
    if name != "all" and name not in studies:
        raise BadInput(f"there is no study {quote(name)}; expected {', '.join(studies)} or all")
    chosen = _ALL if name == "all" else [studies[name]]
    return {n: partial(_in_each_setting, b) for n, b in studies.items() if b in chosen}
