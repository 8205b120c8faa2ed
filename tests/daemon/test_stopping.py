"""Signals reach a command whatever its parent left them as."""

import signal
import subprocess
import sys

import pytest

from tests.support.harness import PATIENCE_S

WAITING = f"""
import multiprocessing.resource_tracker, signal, sys, time
from irsctl import stopping
numbers = signal.SIGINT, signal.SIGTERM, signal.SIGHUP
for number in numbers:
    signal.signal(number, signal.SIG_IGN)  # as in a background job
signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
reload = stopping.reload_on_hangup()
stop = getattr(stopping, sys.argv[1])() or stopping.StopRequest()
if sys.argv[2] == "True":
    multiprocessing.resource_tracker.ensure_running()  # as a study does; it unblocks SIGINT
try:
    print(flush=True)
    deadline = time.monotonic() + {PATIENCE_S}
    while time.monotonic() < deadline:
        if stop.wait(0.01) or reload.take():
            sys.exit(0)
except KeyboardInterrupt:
    sys.exit(7)
sys.exit(1)
"""


@pytest.mark.parametrize(
    ("kind", "with_workers", "number", "status"),
    [
        ("interrupt_on_signals", True, signal.SIGINT, 7),
        ("interrupt_on_signals", False, signal.SIGINT, 7),
        ("stop_on_signals", True, signal.SIGINT, 0),
        ("stop_on_signals", False, signal.SIGTERM, 0),
        ("stop_on_signals", False, signal.SIGHUP, 0),
    ],
)
def test_a_signal_that_was_left_ignored_and_blocked_still_acts(kind, with_workers, number, status):
    command = [sys.executable, "-c", WAITING, kind, str(with_workers)]
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(number)
    assert process.returncode == status
