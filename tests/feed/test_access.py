"""CURVE on both sockets, key files, and binding beyond loopback."""

import os
import stat
import subprocess
import threading
import tomllib
from contextlib import closing, contextmanager, suppress

import pytest
import zmq
from zmq.auth import create_certificates, load_certificate

from irsctl import Client, ConfigError
from irsctl.config import load_config
from irsctl.daemon.endpoints import check_endpoints
from irsctl.errors import BadInput
from irsctl.feed.gate import Gate
from irsctl.feed.inbox import CsiInbox
from irsctl.feed.keys import client_keys, create_keys, daemon_keys
from irsctl.feed.sockets import attach_sender, open_context
from irsctl.model.channel import Size
from tests.support import oracles
from tests.support.harness import (
    IRSCTL,
    PATIENCE_S,
    binary_csi,
    call_irsctl,
    eventually,
    make_config,
    served_config,
    status_when,
    write_config,
)

H, CASCADED = (array[:1] for array in oracles.load_case("paper"))
HANDSHAKE_FAILED = (
    zmq.EVENT_HANDSHAKE_FAILED_AUTH
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
)


@pytest.fixture
def keys(tmp_path):
    create_keys(tmp_path / "keys", ["daemon", "client", "unlisted"])
    return tmp_path / "keys"


@pytest.fixture
def security(keys):
    return {
        "daemon_secret_key": f"{keys}/daemon.key_secret",
        "allowed_clients": [f"{keys}/client.key"],
        "daemon_public_key": f"{keys}/daemon.key",
        "client_secret_key": f"{keys}/client.key_secret",
    }


def peer(context, kind, keys, name):
    """Return a socket with these keys, or a plain one, and a monitor of its failed handshakes."""
    socket = context.socket(kind)
    socket.linger = 0
    if name is not None:
        pair = load_certificate(keys / f"{name}.key_secret")
        socket.curve_publickey, socket.curve_secretkey = pair
        socket.curve_serverkey = load_certificate(keys / "daemon.key")[0]
    return socket, socket.get_monitor_socket(HANDSHAKE_FAILED)


def await_refusal(socket, monitor):
    assert monitor.poll(PATIENCE_S * 1000)
    socket.disable_monitor()
    monitor.close()


@pytest.mark.parametrize("binds", [False, True])
@pytest.mark.parametrize("kind", ["sub", "pull"])
def test_only_a_listed_key_can_send_or_read(serve, resources, keys, security, kind, binds):
    daemon = serve(security=security, csi={"socket": kind, "binds": binds})
    csi, context = daemon.config["csi"], zmq.Context()
    resources.callback(context.destroy, linger=0)
    readers = []
    for name in "unlisted", None:
        reader, monitor = peer(context, zmq.SUB, keys, name)
        reader.subscribe(b"")
        reader.connect(daemon.config["decisions"]["bind"])
        await_refusal(reader, monitor)
        readers.append(reader)
        # In a context of its own, whose end frees the address for the next sender.
        with zmq.Context() as own:
            sender, monitor = peer(own, zmq.PUB if kind == "sub" else zmq.PUSH, keys, name)
            with sender:
                sender.connect(csi["bind"]) if binds else sender.bind(csi["connect"])
                offer(sender)
                await_refusal(sender, monitor)
                offer(sender)

    daemon.client.send(H, CASCADED, seq=7)
    assert daemon.client.receive().seq == 7
    status = status_when(daemon.client, lambda status: status["access"]["refused"] >= 4)
    assert (status["states"], status["access"]["curve"]) == (1, True)
    assert not any(reader.poll(0) for reader in readers)
    daemon.command.stop()
    logged = {(event["socket"], event.get("key")) for event in daemon.command.events("peer ref")}
    unlisted = load_certificate(keys / "unlisted.key")[0].decode()
    assert logged == {(socket, key) for socket in ("csi", "decisions") for key in (unlisted, None)}


@pytest.mark.parametrize("kind", ["sub", "pull"])
def test_a_late_verdict_on_a_listed_sender_does_not_admit_the_next(resources, keys, security, kind):
    asked, may_answer = threading.Event(), threading.Event()

    class SlowGate(Gate):
        def callback(self, name, key):
            asked.set()
            may_answer.wait(PATIENCE_S)
            return super().callback(name, key)

    config = load_config(served_config(security=security, csi={"socket": kind}))
    context = resources.enter_context(open_context())
    gate = resources.enter_context(closing(SlowGate(context, daemon_keys(config.security))))
    resources.callback(may_answer.set)
    inbox = resources.enter_context(closing(CsiInbox(context, config.csi, Size(2, 30), gate)))

    @contextmanager
    def sender_with(name):
        with open_context() as own:
            sender = own.socket(zmq.XPUB if kind == "sub" else zmq.PUSH)
            presented = client_keys(config.security, keys / f"{name}.key_secret")
            attach_sender(sender, config.csi, presented)
            yield sender

    def idle_until(condition):
        while not condition():
            assert inbox.take(10) is None

    with sender_with("client"):
        idle_until(asked.is_set)
    idle_until(lambda: inbox.counts.disconnections)
    may_answer.set()
    with sender_with("unlisted") as sender:
        idle_until(lambda: offer(sender) or inbox.counts.disconnections > 1)
    with sender_with("client") as sender:
        idle_until(lambda: sender.poll(0, zmq.POLLIN if kind == "sub" else zmq.POLLOUT))
        sender.linger = -1
        for seq in range(100):
            sender.send(binary_csi(H, CASCADED, seq=seq))
    # What a listed sender leaves behind is not lost to the reconnection.
    assert [inbox.take(PATIENCE_S * 1000).message.seq for _ in range(100)] == list(range(100))


def offer(sender):
    with suppress(zmq.Again):  # a refusal can take the peer away at any moment
        sender.send(binary_csi(H, CASCADED, seq=99), zmq.NOBLOCK)


def test_the_commands_use_the_keys_and_say_why_they_are_refused(launch, tmp_path, keys, security):
    # Relative to the configuration, and under sounding, which has an inbox of its own.
    relative = {
        name: os.path.relpath(path, tmp_path)
        for name, path in security.items()
        if name != "allowed_clients"
    }
    config = served_config(
        security=relative | {"allowed_clients": ["keys/client.key"]},
        surface={"driver": "native", "port": str(tmp_path / "port"), "elements": 4, "bits": 1},
        csi={"source": "sounding-channel"},
    )
    sim = launch("sim", config)
    sim.await_event("ready")
    launch("run", config).await_event("ready")
    path, address = tmp_path / "config0.toml", config["decisions"]["bind"]
    with Client(path) as client:
        status_when(client, lambda status: status["states"])
    result = call_irsctl("status", "--config", path, "--timeout", PATIENCE_S)
    assert "CURVE, 0 refused" in result.stdout
    assert "last round" in result.stdout

    def is_told_to_bring_keys():
        result = call_irsctl("status", "--address", address, "--timeout", 0.5)
        assert result.returncode == 1
        return "this client needs keys" in result.stderr

    def is_told_of_the_refusal():
        with pytest.raises(TimeoutError) as silence:
            Client(path, key=keys / "unlisted.key_secret", timeout_s=0.5)
        return "refused this client's key" in str(silence.value)

    eventually(is_told_to_bring_keys)
    eventually(is_told_of_the_refusal)


def test_keys_are_private_from_the_start_and_print_a_working_table(tmp_path):
    command = [*IRSCTL, "keys", "--dir", tmp_path / 'a "folder"']
    table = subprocess.run(command, capture_output=True, text=True, umask=0, check=True).stdout
    check_endpoints(load_config(make_config(**tomllib.loads(table))))
    modes = {path.name: stat.S_IMODE(path.stat().st_mode) for path in tmp_path.glob("*/*")}
    assert modes == {
        name + suffix: mode
        for name in ("daemon", "client")
        for suffix, mode in ((".key", 0o644), (".key_secret", 0o600))
    }


def test_keys_are_never_overwritten_nor_half_made(keys):
    (keys / "link.key").symlink_to(keys / "elsewhere")
    before = {path: path.is_file() and path.read_bytes() for path in keys.iterdir()}
    for names, message in (
        (["new", "client"], "never overwritten"),
        (["link"], "never overwritten"),
        (["../up"], "cannot name a key"),
    ):
        with pytest.raises(BadInput, match=message):
            create_keys(keys, names)
    assert {path: path.is_file() and path.read_bytes() for path in keys.iterdir()} == before


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("allowed_clients", None, "security.allowed_clients is missing"),
        ("allowed_clients", [], "one or more"),
        ("allowed_clients", ["*"], "No such file"),
        ("allowed_clients", ["empty"], "has no .key file"),
        ("allowed_clients", ["client.key_secret"], "holds a secret key"),
        ("allowed_clients", ["damaged"], "no valid key"),
        ("allowed_clients", ["unlisted.key"], "chmod o-w"),
        ("daemon_secret_key", None, "security.daemon_secret_key is missing"),
        ("daemon_secret_key", "daemon.key", "only a public key"),
        ("daemon_secret_key", "unlisted.key_secret", "chmod 600"),
        ("daemon_secret_key", "empty", "not a key file"),
    ],
)
def test_unusable_keys_are_refused_with_the_cause(keys, security, key, value, message):
    (keys / "empty").mkdir()
    (keys / "damaged").write_text(f'public-key = "{"#" * 40}"\n')
    (keys / "unlisted.key").chmod(0o666)
    (keys / "unlisted.key_secret").chmod(0o640)
    path = write_config(keys / "c.toml", make_config(security=security | {key: value}))
    with pytest.raises(ConfigError, match=message):
        check_endpoints(load_config(path))


def test_an_empty_table_does_not_mean_no_security():
    with pytest.raises(ConfigError, match="is missing"):
        check_endpoints(load_config(make_config(security={})))


def test_a_folder_of_certificates_from_pyzmq_is_an_allow_list(tmp_path, security):
    (tmp_path / "clients").mkdir()
    create_certificates(tmp_path / "clients", "testbed")
    allowed = {"allowed_clients": [tmp_path / "clients"]}
    check_endpoints(load_config(make_config(security=security | allowed)))


@pytest.mark.parametrize("table", ["csi", "decisions", "metrics"])
def test_binding_beyond_loopback_needs_curve_or_a_setting(security, table):
    keys = {"bind": "tcp://*:5557"} | ({"enabled": True} if table == "metrics" else {})
    load_config(make_config(**{table: keys | {"allow_remote": True}}))
    # CURVE does not cover the metrics.
    protection = {"security": security} if table == "metrics" else {}
    with pytest.raises(ConfigError, match=rf"{table}\.bind .* set allow_remote = true"):
        load_config(make_config(**{table: keys}, **protection))
    if table != "metrics":
        load_config(make_config(**{table: keys}, security=security))
