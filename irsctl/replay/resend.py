"""Sending a recording's CSI to a daemon, at the pace at which it first arrived."""

import itertools
import time
from collections.abc import Iterable

from irsctl.client import Client
from irsctl.config import Config
from irsctl.config.explain import bad_value
from irsctl.config.stored import require_same_size
from irsctl.errors import BadInput, ConfigError
from irsctl.feed.inbox import require_native_format
from irsctl.storage.recording import Step

_PATIENCE_S = 60.0


def resend(steps: Iterable[Step], recorded: Config, config: Config) -> int:
    """Send to the daemon that runs with `config`, and return how many states that was."""
    require_native_format(config.csi, "`irsctl replay --publish`")
    if config.csi.sounds:
        raise ConfigError(bad_value("csi.source", config.csi.source, '"cascaded", to take states'))
    require_same_size(config, recorded)
    sent, origin_s = 0, None
    with Client(config, timeout_s=_PATIENCE_S) as client:
        # Decisions follow each other, so this is the same for all that came in one message.
        messages = itertools.groupby(steps, lambda step: step.decided.number - step.offset)
        for group in (group for _, group in messages):
            first = next(group)
            message, received_s, _ = first.states
            states = message.states[first.offset :][: 1 + sum(1 for _ in group)]
            if origin_s is not None:
                time.sleep(max(origin_s + received_s - time.monotonic(), 0))
            seq = first.decided.decision.seq
            try:
                client.send(states[..., 0], states[..., 1:], seq=seq, timeout_s=_PATIENCE_S)
            except ValueError as error:
                raise BadInput(f"state {seq} cannot be sent: {error}") from None
            if origin_s is None:  # only now, as the first message waits for the connection
                origin_s = time.monotonic() - received_s
            sent += len(states)
    return sent
