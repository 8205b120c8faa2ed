"""GNU Radio's frames through real sockets, into the inbox and the daemon."""

import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
import zmq
from structlog.testing import capture_logs

from irsctl import ConfigError
from irsctl.config import load_config
from irsctl.feed.inbox import CsiInbox
from irsctl.feed.sockets import open_context
from irsctl.model.channel import Size
from tests.support import oracles
from tests.support.gnuradio_frames import CAPTURES, PDU, STATES, TABLES, TAGGED, VALUES, pdu, tagged
from tests.support.harness import PATIENCE_S, served_config, status_when

ROOT = Path(__file__).parents[2]
TWO_ELEMENTS = {"elements": 2}


class Bench:
    """An inbox that reads only when told to, and flowgraphs that come and go."""

    def __init__(self, resources, csi):
        self._resources = resources
        self._table = load_config(served_config(csi=dict(csi))).csi
        context = resources.enter_context(open_context())
        self.inbox = resources.enter_context(closing(CsiInbox(context, self._table, Size(2, 2))))
        self.logs = resources.enter_context(capture_logs())

    def start_sender(self, *frames):
        pushing = self._table.socket == "pull"
        self._context = self._resources.enter_context(zmq.Context())
        self.sender = self._context.socket(zmq.PUSH if pushing else zmq.XPUB)
        self._resources.callback(self.sender.close, linger=0)
        self.sender.bind(self._table.address)
        deadline = time.monotonic() + PATIENCE_S
        while not self.sender.poll(10, zmq.POLLOUT if pushing else zmq.POLLIN):
            assert time.monotonic() < deadline
            if not pushing:  # a SUB socket renews its subscription only while in use
                self.inbox.collect()
        for frame in frames:
            self.sender.send(frame)

    def stop_sender(self):
        self.sender.close(linger=PATIENCE_S * 1000)
        self._context.term()

    def await_connections(self, count):
        """Wait, reading no message, until our own end has finished so many handshakes."""
        watch, deadline = self.inbox._watch, time.monotonic() + PATIENCE_S
        while watch.connections < count:
            assert time.monotonic() < deadline
            watch.read_events()

    def collect_until(self, condition):
        deadline = time.monotonic() + PATIENCE_S
        while not condition(self.inbox.counts):
            assert time.monotonic() < deadline, self.inbox.counts
            self.inbox.collect()
        self.inbox.collect()

    def take_through(self, last):
        """Return the numbers of the states up to `last`, once checked against STATES."""
        numbers = []
        deadline = time.monotonic() + PATIENCE_S
        while numbers[-1:] != [last]:
            assert time.monotonic() < deadline, numbers
            if arrival := self.inbox.take(50):
                seq, _, states = arrival.message
                assert np.array_equal(states, STATES[seq : seq + len(states)])
                numbers += range(seq, seq + len(states))
        return numbers

    def count_logged(self, event):
        return [record["event"] for record in self.logs].count(event)


@pytest.mark.parametrize("name", ["split", "split, tags, key", "pdu"])
def test_the_daemon_decides_on_recorded_frames(serve, raw_feed, name):
    daemon = serve(surface=TWO_ELEMENTS, csi=dict(TABLES[name]))
    feed = raw_feed(daemon.config)
    for frames in CAPTURES[name]:
        feed.send_multipart(frames)
    reflection = oracles.reflections(daemon.config["surface"])
    for seq, state in enumerate(STATES[:6]):
        decision = daemon.client.receive()
        rates = oracles.rates_of(decision, state[:, 0], state[:, 1:], reflection)
        assert (decision.seq, decision.rate) == (seq, pytest.approx(rates, abs=1e-5))
    feed.send(b"noise")
    status = status_when(daemon.client, lambda status: status["rejected"])
    assert (status["states"], status["rejected"], status["gaps"]) == (6, 1, 0)
    assert len(daemon.command.events("CSI alignment cannot be checked")) == (name == "split")
    with pytest.raises(ConfigError, match=r"csi.format = .* the only format that Client.send"):
        daemon.client.send(STATES[0, :, 0], STATES[0, :, 1:])


def test_a_vlen_that_does_not_fit_the_surface_stops_the_daemon(launch):
    command = launch("run", served_config(csi=TAGGED | {"vlen": 64}))
    assert command.finish()[0] == 2
    assert "csi.vlen = 64 is not allowed; expected 62" in "".join(command.lines)


def test_latest_skips_to_the_newest_whole_state(resources):
    bench = Bench(resources, TABLES["split, tags"] | {"overload": "latest"})
    bench.start_sender(*(tagged(at, VALUES[at : at + 50]) for at in range(0, 5000, 50)))
    bench.collect_until(lambda counts: counts.dropped >= 832)
    assert bench.take_through(832) == [832]
    bench.sender.send(tagged(5000, VALUES[5000:5004]))
    assert bench.take_through(833) == [833]
    assert (bench.inbox.counts.dropped, bench.inbox.counts.gaps) == (832, 0)


def test_latest_keeps_the_states_of_a_pdu_together(resources):
    bench = Bench(resources, PDU | {"overload": "latest"})
    bench.start_sender(pdu(STATES[:3]))
    assert bench.take_through(2) == [0, 1, 2]


def test_a_lost_frame_is_a_gap(resources):
    bench = Bench(resources, TAGGED | {"vlen": 1})
    bench.start_sender(*(tagged(at, VALUES[at : at + 8]) for at in (8, 16, 32, 40)))
    assert bench.take_through(7) == [2, 3, 6, 7]
    assert (bench.inbox.counts.gaps, bench.inbox.counts.rejected) == (1, 0)


def test_a_bare_split_stream_starts_afresh_with_each_connection(resources):
    bench = Bench(resources, TABLES["split"])
    for run in 1, 2:
        bench.start_sender(VALUES[:8].tobytes(), VALUES[8:16].tobytes())
        bench.stop_sender()
        assert bench.take_through(1) == [0, 1]
        bench.collect_until(lambda counts, run=run: counts.disconnections == run)
        assert bench.count_logged("CSI alignment cannot be checked") == run
    assert (bench.inbox.counts.sender_restarts, bench.inbox.counts.rejected) == (1, 0)


def test_a_bare_split_stream_is_refused_after_a_restart_behind_unread_frames(resources):
    bench = Bench(resources, TABLES["split"])
    bench.start_sender(VALUES[:8].tobytes())
    assert bench.take_through(0) == [0]
    bench.sender.send(VALUES[8:10].tobytes())
    bench.stop_sender()
    bench.start_sender(VALUES[:12].tobytes())
    bench.stop_sender()
    bench.await_connections(2)
    bench.collect_until(lambda counts: counts.rejected == 2)
    assert not bench.inbox.has_waiting
    assert "alignment was lost by a reconnection" in bench.logs[-1]["cause"]
    bench.collect_until(lambda counts: counts.disconnections == 2)
    bench.start_sender(VALUES[:12].tobytes())
    assert bench.take_through(1) == [0, 1]


@pytest.mark.parametrize(("socket", "unread"), [("sub", False), ("pull", False), ("pull", True)])
def test_two_runs_are_not_joined_although_their_indices_meet(resources, socket, unread):
    bench = Bench(resources, TAGGED | {"vlen": 1, "socket": socket})
    bench.start_sender(tagged(0, VALUES[:6]))
    assert bench.take_through(0) == [0]
    bench.sender.send(tagged(6, -VALUES[6:8]))
    bench.stop_sender()
    if not unread:
        bench.collect_until(lambda counts: counts.disconnections == 1)
    bench.start_sender()
    deadline, at = time.monotonic() + PATIENCE_S, 8
    while not (arrival := bench.inbox.take(20) if at > 8 else None):
        assert time.monotonic() < deadline
        bench.sender.send(tagged(at, VALUES[at : at + 4]))
        at += 4
    seq, _, states = arrival.message
    assert seq >= 2
    assert np.array_equal(states, STATES[seq : seq + len(states)])


def test_the_python_example_gets_its_decisions(serve):
    config = serve(csi={"socket": "pull", "binds": True}).config
    addresses = config["csi"]["bind"], config["decisions"]["bind"]
    output = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "send_csi.py", *addresses], timeout=PATIENCE_S
    )
    rows = np.loadtxt(output.splitlines())
    assert rows[:, 0].tolist() == list(range(10))
    assert (rows[:, 1:].sum(axis=1) > 0).all()
