"""A recording as a stream of checked steps, one for each decision."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO, NamedTuple

import orjson

from irsctl.config import Config
from irsctl.config.schema import with_targets
from irsctl.errors import BadInput
from irsctl.feed.decisions import encode_decision
from irsctl.model.channel import USERS, Csi
from irsctl.model.plan import Decision
from irsctl.storage.records import (
    Decided,
    FrameReader,
    Kind,
    Probe,
    States,
    decode_decided,
    decode_probe,
    decode_states,
)
from irsctl.storage.snapshot import decode_snapshot
from irsctl.text import printable

_MOST_PROBES = 1 << 17  # several times the longest round


class Round(NamedTuple):
    config: Config  # with the targets in force when it began
    probes: list[Probe]


class Step(NamedTuple):
    """One recorded decision, and all that it was made from.

    Attributes:
        reloads: the configurations that came into force since the step before, in order.
        config: the one in force for this step.
        states, offset: the message that held the state, and the state's place in it.
        round: None unless the channel was sounded; the state is then the round's model.
    """

    decided: Decided
    reloads: tuple[Config, ...]
    config: Config
    states: States
    offset: int
    round: Round | None

    @property
    def csi(self) -> Csi:
        state: Csi = self.states.message.states[self.offset]
        return state

    def message(self, decision: Decision) -> bytes:
        """Return `decision` as the daemon would have published it at this step."""
        return encode_decision(
            decision,
            index=self.decided.number,
            csi_time_ns=self.states.message.time_ns,
            time_ns=self.decided.time_ns,
        )


class Recording:
    """Raises BadInput, here or from `steps`, for a file that is damaged or no recording.

    Attributes:
        header: the first record, as JSON.
        cut_short: once `steps` has ended, why the file stops before the run did; None if whole.
        missed_switches: switches to a second TDMA slot, so far, that were not acknowledged.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._frames = FrameReader(file)
        self._records = iter(self._frames)
        kind, self.header = next(self._records, (None, b""))
        if kind != Kind.START:
            raise BadInput("it lacks a whole first record, which holds the configuration")
        self.release, self.config, self.start = decode_snapshot(self.header)
        self.cut_short: str | None = None
        self.missed_switches = 0

    @property
    def offset(self) -> int:
        return self._frames.offset

    def steps(self) -> Iterator[Step]:
        """Yield each decision in turn. Call it once."""
        try:
            yield from self._steps()
        except BadInput:
            raise
        except (ValueError, KeyError, TypeError, struct.error) as error:
            cause = printable(str(error)[:200])
            raise BadInput(f"the record before byte {self.offset} is invalid: {cause}") from None

    def _steps(self) -> Iterator[Step]:
        config, index = self.config, self.start.states
        scheme, sounds = config.system.scheme, config.csi.sounds
        elements, state_count = config.surface.element_count, config.surface.state_count
        shape = USERS if config.system.pattern_per_user else 1, elements
        states: States | None = None
        sounded: Round | None = None
        reloads: tuple[Config, ...] = ()
        offset = 0
        for kind, payload in self._records:
            if kind == Kind.DECISION and states and sounds == (sounded is not None):
                decided = decode_decided(payload, scheme, shape, state_count)
                if decided.number != index:
                    raise ValueError(f"decision {decided.number} stands where {index} belongs")
                yield Step(decided, reloads, config, states, offset, sounded)
                index, offset, reloads, sounded = index + 1, offset + 1, (), None
                if offset == len(states.message.states):
                    states = None
            elif kind == Kind.STATES and states is None:
                states, offset = decode_states(payload, elements), 0
            elif kind == Kind.TARGETS:
                config = with_targets(config, orjson.loads(payload))
                reloads += (config,)
            elif kind == Kind.ROUND and sounds and sounded is None:
                sounded = Round(config, [])
            elif kind == Kind.PROBE and sounded and len(sounded.probes) < _MOST_PROBES:
                sounded.probes.append(decode_probe(payload, elements, state_count))
            elif kind == Kind.MISSED_SWITCH:
                self.missed_switches += 1
            elif kind == Kind.END:
                return self._end(printable(payload[:200].decode()))
            else:
                raise ValueError(f"a record of kind {kind} has no place here")
        self.cut_short = "the daemon was killed or still runs, or its disk failed"

    def _end(self, cause: str) -> None:
        if self._frames.has_more():
            raise BadInput(f"damaged: more follows its last record, at byte {self.offset}")
        self.cut_short = cause or None


@contextmanager
def open_recording(path: Path) -> Iterator[BinaryIO]:
    try:
        file = path.open("rb")
    except OSError as error:
        raise BadInput(f"cannot read it: {error.strerror}") from None
    with file:
        yield file
