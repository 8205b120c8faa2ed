"""From `system.solver` to a search for patterns."""

from decimal import Decimal
from typing import Protocol

from irsctl.config import Config
from irsctl.errors import ConfigError
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.solvers.fast import FastSolver
from irsctl.solvers.powers import PlainTerms

MAX_PATTERNS = 1 << 24
MAX_PATTERNS_TIMES_BLOCK = 1 << 28
MAX_SROCR_ELEMENTS = 256


class PatternSearch(Protocol):
    def choose_patterns(self, csi: Complex, log_scale: Real, terms: PlainTerms) -> Patterns:
        """Return patterns (U, 1 or 2, N) for U blocks (U, B, 2, 1 + N) with scales (U, B, 2)."""


def check_size(config: Config) -> None:
    """Raise ConfigError if the configured solver would never finish on this surface."""
    system, elements = config.system, config.surface.group_count
    states = len(config.surface.phase_states().reflection)
    refusal = f'system.solver = "{system.solver}" is not allowed'
    remedy = 'expected "fast", a smaller surface, or surface.group'
    if system.solver == "srocr" and elements > MAX_SROCR_ELEMENTS:
        limit = f"it takes at most {MAX_SROCR_ELEMENTS}"
        raise ConfigError(f"{refusal} with {elements} elements: {limit}; {remedy}")
    block = system.states_per_pattern
    most = min(MAX_PATTERNS, MAX_PATTERNS_TIMES_BLOCK // block)
    if system.solver == "exhaustive" and (count := states**elements) > most:
        written = count if count < 10**30 else f"about {Decimal(count):.1e}"
        limit = f"it tries at most {most}" + (f" on blocks of {block} states" if block > 1 else "")
        raise ConfigError(
            f"{refusal} with {states}^{elements} = {written} patterns: {limit}; {remedy}"
        )


def make_search(config: Config) -> PatternSearch:
    """Return the search over groups. Raises ConfigError if the surface is too large for it."""
    system, phase_states = config.system, config.surface.phase_states()
    elements = config.surface.group_count
    check_size(config)
    if system.solver == "srocr":
        from irsctl.solvers.srocr import SrocrSearch

        return SrocrSearch(phase_states.reflection, elements, system.pattern_per_user)
    if system.solver == "exhaustive":
        from irsctl.solvers.exhaustive import ExhaustiveSearch

        return ExhaustiveSearch(phase_states.reflection, elements, system.pattern_per_user)
    return FastSolver(phase_states, system.pattern_per_user)
