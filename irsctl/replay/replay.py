"""A replay from start to end: each decision made again, compared and added up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import orjson

from irsctl.config import Config
from irsctl.config.explain import bad_value
from irsctl.config.schema import targets_of, with_targets
from irsctl.config.stored import deciding_tables, learning_differences, surface_differences
from irsctl.control.checkpoint import Checkpoint
from irsctl.control.core import ControlCore
from irsctl.errors import ConfigError
from irsctl.feed.csi_format import SEQ_MODULUS
from irsctl.model.channel import Complex, Patterns
from irsctl.model.plan import Decision
from irsctl.storage.recording import Recording, Step


class ExactStates:
    def __init__(self, config: Config, start: Checkpoint) -> None:
        self._core = ControlCore(config)
        self._core.resume(start.states, start.multipliers)

    def decide(self, step: Step) -> Decision:
        core, recorded = self._core, step.decided.decision
        for config in step.reloads:
            core.retarget(config)
        plan = core.propose(step.csi, step.decided.search_steps)
        if recorded.surface != "confirmed":
            plan = core.plan_for(recorded.patterns[0], plan)
        seq = (step.states.message.seq + step.offset) % SEQ_MODULUS
        return core.commit(plan, seq, recorded.surface)


class _Diverged(Exception):
    """The round asks for a reading that was never taken."""


class ExactRounds:
    def __init__(self, config: Config) -> None:
        from irsctl.sounding.control import SoundingControl  # scipy is slow to import

        self._control = SoundingControl(config)

    def decide(self, step: Step) -> Decision | None:
        """Return None if the round now takes other probes, so that it cannot be finished."""
        assert step.round is not None
        control, recorded, probes = self._control, step.decided.decision, iter(step.round.probes)

        def measure(pattern: Patterns) -> Complex:
            probe = next(probes, None)
            if probe is None or not np.array_equal(pattern, probe.pattern):
                raise _Diverged
            return probe.reading

        control.rounds = step.decided.number
        control.retarget(step.round.config)
        try:
            verdict = control.sound(measure)
        except _Diverged:
            return None
        if next(probes, None) is not None:
            return None
        control.retarget(step.config)
        if recorded.surface == "confirmed":
            decision = control.plan(verdict)
        else:
            decision = control.plan_for(verdict, recorded.patterns[0])
        decision.surface = recorded.surface
        return decision


class WhatIf:
    """The link fails at the same states as it did, and the surface then keeps this run's pattern.

    Raises ConfigError if `config` cannot be applied to the recording.

    Attributes:
        config: with the targets now in force.
        follows_reloads: whether it starts with the recorded targets, and so changes with them.
        resumes: whether it starts from the recorded multipliers.
    """

    def __init__(self, config: Config, recording: Recording) -> None:
        recorded, start = recording.config, recording.start
        _check_fit(config, recorded)
        self.config = config = config.model_copy(update={"csi": recorded.csi})
        self.follows_reloads = targets_of(config) == targets_of(recorded)
        self.resumes = not learning_differences(config, recorded)
        self._held = config.surface.resting_pattern()
        if recorded.csi.sounds:
            from irsctl.sounding.control import SoundingControl  # scipy is slow to import

            self._control: ControlCore | SoundingControl = SoundingControl(config)
        else:
            self._control = ControlCore(config)
            self._control.resume(start.states, start.multipliers if self.resumes else None)

    def decide(self, step: Step) -> Decision:
        control, recorded = self._control, step.decided.decision
        for reloaded in step.reloads if self.follows_reloads else ():
            self.config = with_targets(self.config, targets_of(reloaded))
            control.retarget(self.config)
        confirmed = recorded.surface == "confirmed"
        if isinstance(control, ControlCore):
            plan = control.propose(step.csi, search_steps=0)  # this host's clock must not count
            decision = control.commit(plan if confirmed else control.plan_for(self._held, plan), 0)
        else:
            plan_on = control.plan_unmeasured if confirmed else control.plan_held
            decision = plan_on(step.csi.astype(np.complex128), self._held)
        decision.seq, decision.surface = recorded.seq, recorded.surface
        self._held = decision.patterns[-1 if decision.share[1] > 0 else 0]
        return decision


def _check_fit(config: Config, recorded: Config) -> None:
    given, elements = config.surface.element_count, recorded.surface.element_count
    if given != elements:
        raise ConfigError(bad_value("surface.elements", given, f"{elements}, as recorded"))
    if recorded.csi.sounds and (keys := surface_differences(config, recorded)):
        raise ConfigError(
            f"{', '.join(keys)} must be as recorded: a sounded model holds only for the states "
            "and groups that were probed"
        )


class Replayed(NamedTuple):
    """
    Attributes:
        decision, message: None for a round that cannot be recomputed.
        config: the one under which it was decided.
        difference: how an exact replay differs from the recording; None if it does not.
    """

    step: Step
    config: Config
    decision: Decision | None
    message: bytes | None
    difference: str | None


class Replay:
    """An exact replay, unless `config` would decide otherwise than the recorded one."""

    def __init__(self, recording: Recording, config: Config | None) -> None:
        recorded = recording.config
        self.what_if: WhatIf | None = None
        self._decider: WhatIf | ExactRounds | ExactStates
        if config is not None and not _decides_alike(config, recorded):
            self._decider = self.what_if = WhatIf(config, recording)
        elif recorded.csi.sounds:
            self._decider = ExactRounds(recorded)
        else:
            self._decider = ExactStates(recorded, recording.start)

    def over(self, steps: Iterator[Step]) -> Iterator[Replayed]:
        for step in steps:
            decision = self._decider.decide(step)
            if decision is None:
                yield Replayed(step, step.config, None, None, "its round now takes other probes")
                continue
            message = step.message(decision)
            if self.what_if:
                yield Replayed(step, self.what_if.config, decision, message, None)
                continue
            recorded = step.message(step.decided.decision)
            difference = None if message == recorded else _difference(recorded, message)
            yield Replayed(step, step.config, decision, message, difference)


def _decides_alike(config: Config, recorded: Config) -> bool:
    ours, theirs = deciding_tables(config), deciding_tables(recorded)
    return all(ours[table] == theirs[table] for table in ("system", "surface"))


def _difference(recorded: bytes, recomputed: bytes) -> str:
    old, new = orjson.loads(recorded), orjson.loads(recomputed)
    return "; ".join(
        "other patterns" if key == "patterns" else f"{key} was {old[key]}, is {new[key]}"
        for key in old
        if repr(old[key]) != repr(new[key])
    )
