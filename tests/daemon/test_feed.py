"""The running daemon, as a CSI sender and a reader of its messages see it."""

import json
import time

import numpy as np
import pytest
import zmq

from irsctl import Client, Controller
from irsctl.feed.feed_socket import TRANSPORT_LIMIT_BYTES
from tests.feed.test_csi_format import BAD_MESSAGES
from tests.support import oracles
from tests.support.harness import PATIENCE_S, binary_csi, json_csi, served_config, status_when
from tests.support.quality import decide_all

H, CASCADED = oracles.load_case("paper")
SOCKETS = [{"socket": s, "binds": b} for s in ("sub", "pull") for b in (False, True)]


def one_state(seq, **header):
    return binary_csi(H[[seq % 1000]], CASCADED[[seq % 1000]], seq, **header)


@pytest.mark.parametrize("csi", SOCKETS, ids=str)
def test_the_daemon_decides_as_the_python_controller_does(serve, csi):
    daemon = serve(system={"min_rate": 2}, csi=dict(csi))
    # More than a socket's default queue, with none read meanwhile, for each kind of socket.
    states = range(100 if csi["binds"] else 3000)
    for state in states:
        daemon.client.send(H[state % 1000], CASCADED[state % 1000])
    controller = Controller(daemon.config)
    for state in states:
        served = daemon.client.receive()
        local = controller.decide(H[state % 1000], CASCADED[state % 1000])
        assert (served.seq, served.power_w, served.rate) == (state, local.power_w, local.rate)
        assert (served.patterns == local.patterns).all()
    assert daemon.client.missed == 0


def test_messages_out_have_the_documented_keys(serve, raw_feed):
    daemon = serve()
    with zmq.Context() as context, context.socket(zmq.SUB) as reader:
        reader.rcvtimeo = PATIENCE_S * 1000
        reader.subscribe(b"")
        reader.connect(daemon.config["decisions"]["bind"])
        status = json.loads(*reader.recv_multipart())
        raw_feed(daemon.config).send(json_csi(H[0], CASCADED[0], seq=7))
        while (decision := reader.recv_json())["type"] != "decision":
            pass
    expected = {"states": 0, "rejected": 0, "dropped": 0, "surface": "confirmed", "feed": "stale"}
    expected |= {"average_power_w": 0, "average_rate": [0, 0], "min_rate_met": [True, True]}
    assert expected.items() <= status.items()
    expected = {"seq": 7, "scheme": "noma", "share": [1, 1], "surface": "confirmed", "index": 0}
    assert expected.items() <= decision.items()
    assert np.shape(decision["patterns"]) == (1, 30)
    assert {"power_w", "sic_user", "rate", "time_ns", "csi_time_ns"} <= decision.keys()


@pytest.mark.parametrize("overload", ["latest", "queue"])
def test_bad_messages_are_counted_and_the_next_good_one_served(serve, raw_feed, overload):
    daemon = serve(csi={"overload": overload})
    feed = raw_feed(daemon.config)
    for seq, (frame, _) in enumerate(BAD_MESSAGES.values()):
        for message in frame, one_state(seq), frame:
            feed.send(message)
        assert daemon.client.receive().seq == seq
    feed.send_multipart([b"topic", one_state(0)])
    for _ in range(2000):
        feed.send(b"noise")
    expected = 2 * len(BAD_MESSAGES) + 2001
    status = status_when(daemon.client, lambda status: status["rejected"] >= expected)
    assert (status["rejected"], status["dropped"]) == (expected, 0)
    assert status["states"] == len(BAD_MESSAGES)
    logged = daemon.command.events("CSI message rejected")
    assert logged[0]["cause"] == "empty message"
    assert len(logged) < 100


@pytest.mark.parametrize("csi", SOCKETS, ids=str)
def test_the_feed_survives_frames_over_the_limit(serve, raw_feed, csi):
    daemon = serve(csi=dict(csi))
    feed = raw_feed(daemon.config)
    feed.send(bytes((64 << 20) + 1))
    feed.send(one_state(1))
    assert daemon.client.receive().seq == 1
    assert daemon.client.status()["rejected"] == 1

    feed.send(bytes(TRANSPORT_LIMIT_BYTES + 1))
    status_when(daemon.client, lambda status: status["disconnections"] == 1)
    # What is sent before the connection is back may be lost, so keep offering.
    status = status_when(daemon.client, lambda s: feed.send(one_state(2)) or s["states"] > 1)
    assert status["rejected"] == (1 if csi["binds"] else 2)


def test_a_sender_that_leaves_loses_nothing_and_is_no_error(serve):
    daemon = serve(sim={"wire_time": True}, surface={"baud": 115200})
    for _ in range(2):
        with Client(daemon.config) as sender:
            for state in range(300):
                sender.send(H[state], CASCADED[state])
        assert [daemon.client.receive().seq for _ in range(300)] == list(range(300))
    status = status_when(daemon.client, lambda status: status["feed"] == "stale")
    assert (status["rejected"], status["sender_restarts"]) == (0, 1)


def test_a_sender_of_the_wrong_socket_type_is_named(serve):
    daemon = serve()
    with zmq.Context() as context, context.socket(zmq.PUSH) as feed:
        feed.bind(daemon.config["csi"]["connect"])
        assert "PUB" in daemon.command.await_event("CSI sender is incompatible")["cause"]


def test_seq_is_echoed_through_gaps_restarts_and_wrapping(serve):
    client = serve().client
    for seq in 5, 7, 20, 0, 2**64 - 1:
        client.send(H[:2], CASCADED[:2], seq=seq)
        assert [client.receive().seq for _ in range(2)] == [seq, (seq + 1) % 2**64]
    status = client.status()
    assert (status["gaps"], status["sender_restarts"], status["rejected"]) == (2, 1, 0)


def test_latest_skips_to_the_newest_message(serve, raw_feed):
    daemon = serve(csi={"overload": "latest"}, sim={"wire_time": True}, surface={"baud": 1200})
    feed = raw_feed(daemon.config)
    for seq in range(5000):
        feed.send(one_state(seq))
    decided = [daemon.client.receive().seq]
    while decided[-1] != 4999:
        decided.append(daemon.client.receive().seq)
    assert decided == sorted(decided)
    assert len(decided) < 50
    assert daemon.client.status()["dropped"] == 5000 - len(decided)


def test_latest_still_decides_every_state_of_a_block(serve):
    assert len(decide_all(serve(csi={"overload": "latest"}).client, H, CASCADED)) == 1000


def test_old_measurements_are_skipped_on_request(serve, raw_feed):
    daemon = serve(csi={"max_age_ms": 60_000})
    feed = raw_feed(daemon.config)
    for seq, time_ns in enumerate((time.time_ns() - 10**12, 0, time.time_ns())):
        feed.send(one_state(seq, time_ns=time_ns))
    assert [daemon.client.receive().seq for _ in range(2)] == [1, 2]
    assert daemon.client.status()["dropped"] == 1


def test_a_silent_feed_shows_as_stale(serve):
    daemon = serve(csi={"stale_after_s": 1.5})
    assert daemon.client.status()["feed"] == "stale"
    status_when(daemon.client, lambda s: daemon.client.send(H, CASCADED) and s["feed"] == "live")
    assert status_when(daemon.client, lambda s: s["feed"] == "stale")["csi_age_s"] >= 1.5
    daemon.command.await_event("CSI feed is stale")


def test_json_beyond_complex64_gets_a_finite_decision(serve, raw_feed):
    daemon = serve()
    raw_feed(daemon.config).send(json_csi(np.array([1e308, 0j]), np.full((2, 30), 1e308 + 0j)))
    decision = daemon.client.receive()
    assert sum(decision.rate) == pytest.approx(np.log2(0.1 * 31**2 * 1e12) + 616 * np.log2(10))


def test_the_client_says_when_there_is_no_daemon_or_decision(serve):
    with pytest.raises(TimeoutError, match="is `irsctl run` running"):
        Client(served_config(), timeout_s=0.05)
    with pytest.raises(TimeoutError, match="no decision"):
        serve().client.receive(timeout_s=0.05)
