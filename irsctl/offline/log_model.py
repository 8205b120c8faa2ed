"""From a log of patterns per element to each receiver's channel per element."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from irsctl.config.loading import FitConfig
from irsctl.config.schema import MAX_SOUNDED_GROUPS
from irsctl.errors import BadInput
from irsctl.estimation.waves import Aperture
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.coupling import CoupledChannels
from irsctl.model.layout import STUCK, Grouping
from irsctl.offline.log_fit import ReceiverFit, fit_receiver

MAX_PROBES_TIMES_GROUPS = 1 << 23


class ReceiverModel(NamedTuple):
    channel: Complex  # ([F,] 1 + N), linear amplitude gains
    best: Patterns  # (N,): the optimum if it can be trusted, and otherwise the probe
    optimum: Patterns  # (N,), by the model
    probe: Patterns  # (N,), the one that read highest
    fit: ReceiverFit
    notes: list[str]
    coupled: CoupledChannels | None = None


def model_receiver(
    patterns: Patterns, power_dbm: Real, config: FitConfig, progress: Callable[[float], None]
) -> ReceiverModel:
    """Fit powers, shape (P,) with NaN for no reading, under patterns (P, N). Raises BadInput."""
    surface, patterns = config.surface, as_held(patterns, config)
    grouping, notes = grouping_of(patterns[~np.isnan(power_dbm)], config)
    gain_db, geometry = power_dbm - config.csi.probe_power_dbm, surface.geometry()
    aperture = Aperture(geometry, grouping) if geometry and config.sounding.waves else None
    phase_states = surface.phase_states()
    fit = fit_receiver(grouping.contract(patterns), gain_db, phase_states, aperture, progress)
    if fit.measured_db.max() > 0:
        notes.append("more power was received than sent; check the unit and csi.probe_power_dbm")
    best, optimum, probe = grouping.expand(np.array([fit.best, fit.optimum, fit.probe]))
    return ReceiverModel(grouping.spread(fit.estimate.channel), best, optimum, probe, fit, notes)


def as_held(patterns: Patterns, config: FitConfig) -> Patterns:
    patterns = patterns.copy()
    for element, state in config.surface.stuck_states().items():
        patterns[:, element] = state
    return patterns


def grouping_of(seen: Patterns, config: FitConfig) -> tuple[Grouping, list[str]]:
    """Return the groups that patterns (P, N) tell apart, with notes on how these are unexpected."""
    if not len(seen):
        raise BadInput("it has no readings")
    _, firsts, group_of = np.unique(seen, axis=1, return_index=True, return_inverse=True)
    switches = (seen[:, firsts] != seen[0, firsts]).any(axis=0)
    if not switches.any():
        raise BadInput("all its patterns are the same")
    group_of = np.where(switches, switches.cumsum() - 1, STUCK)[group_of]
    grouping = Grouping(group_of, seen[0], config.surface.phase_states().reflection)
    check_size(len(seen), grouping.count)
    return grouping, _notes(config, grouping.count, int((group_of == STUCK).sum()))


def check_size(probes: int, groups: int) -> None:
    if groups > MAX_SOUNDED_GROUPS:
        raise BadInput(f"{groups} groups switch separately; the limit is {MAX_SOUNDED_GROUPS}")
    if probes > (most := MAX_PROBES_TIMES_GROUPS // groups):
        raise BadInput(f"{probes} probes; the limit with {groups} groups is {most}")


def _notes(config: FitConfig, groups: int, still: int) -> list[str]:
    surface, notes = config.surface, []
    if undeclared := still - len(surface.stuck_states()):
        notes.append(
            f"the log never switches {undeclared} of the elements, and the model holds only while "
            "that is so; list them in surface.stuck before you solve with it"
        )
    if groups + undeclared < surface.group_count:
        notes.append(
            f"the log switches elements together, in {groups} groups, so the model holds only for "
            "patterns that do too; set surface.group to match before you solve with it"
        )
    if groups > surface.group_count:
        notes.append("the log does not keep to surface.group, so neither do the best patterns")
    return notes
