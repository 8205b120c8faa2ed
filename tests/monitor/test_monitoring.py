"""`irsctl status`, `irsctl watch` and the Prometheus endpoint."""

import contextlib
import http.client
import io
import json
import os
import pty
import re
import select
import socket
import subprocess
import sys
import threading

import numpy as np
import psutil
import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st
from prometheus_client.parser import text_string_to_metric_families
from rich.console import Console

from irsctl import ConfigError, Decision
from irsctl.config import load_config
from irsctl.daemon.endpoints import MetricsProcess
from irsctl.daemon.recent import RecentDecisions
from irsctl.daemon.status import band_status
from irsctl.errors import BadMessage
from irsctl.model.layout import Layout, Placement
from irsctl.model.plan import Subcarriers
from irsctl.monitor.exporter import metrics_of
from irsctl.monitor.picture import fit_picture
from irsctl.monitor.reading import parse_status, problems
from irsctl.monitor.summary import status_text
from irsctl.monitor.view import Scene, View
from irsctl.monitor.watch import reading_screen
from tests.support import oracles
from tests.support.harness import (
    IRSCTL,
    PATIENCE_S,
    call_irsctl,
    eventually,
    free_address,
    make_config,
    run_irsctl,
    status_when,
)

H, CASCADED = (array[:50] for array in oracles.load_case("paper"))
PATIENTLY = "--timeout", PATIENCE_S
HOSTILE = "[bold]\x1b]0;title\x07\x9b2J\u202e\n"
SPREAD = {"median": 0.1, "p99": 123.0}
LINK = dict.fromkeys(("updates", "retries", "failures", "reboots", "reconnections"), 1)
LINK |= {"bad_frames": 0, "fault": None}
HEALTHY = {
    "type": "status",
    "version": 1,
    "scheme": "noma",
    "adjustment": "dynamic",
    "driver": "native",
    **dict.fromkeys(("rejected", "dropped", "gaps", "sender_restarts", "disconnections"), 0),
    "states": 5000,
    "feed": "live",
    "csi_age_s": 0.003,
    "decision_age_s": 0.002,
    "recent_states": 2000,
    "learning": False,
    "average_power_w": 0.099,
    "power_budget_w": 0.1,
    "peak_power_w": 0.2,
    "average_rate": [2.71, 2.03],
    "min_rate": [2, 2],
    "min_rate_met": [True, True],
    "min_rate_out_of_reach": [False, False],
    "latency_ms": SPREAD,
    "stage_latency_ms": dict.fromkeys(("queue", "solve", "surface", "publish"), SPREAD),
    "solver": {"name": "fast", "keeping_up": True, "failures": 0, "discarded_solves": 0},
    "sounding": None,
    "surface": "confirmed",
    "link": LINK,
    "panels": [LINK | {"name": "panel 0", "surface": "confirmed"}],
    "bits": 1,
    "layout": [{"position": [0, 0], "shape": [16, 16]}],
    "geometry": {"carrier_ghz": 5.5, "pitch_mm": [20, 13], "gap_mm": [0, 0]},
    "phase_states": [[-5, -170], [-2, 9]],
    "last_decision": {"seq": 7, "patterns": [[0, 1] * 128], "surface": "confirmed"},
    "access": {"curve": False, "refused": 0},
    "recording": {"file": "run.irsrec", "active": True, "bytes": 2_500_000, "error": None},
    "state_file": {"file": "irsctl.state", "error": None},
}


def reading(**changes):
    return parse_status(json.dumps(HEALTHY | changes).encode())


def reading_for(users, **changes):
    """Return a healthy reading under dynamic TDMA, in which user k's rate is 1.0k."""
    last = HEALTHY["last_decision"] | {"patterns": [[0, 1] * 128] * users}
    keys = {"users": users, "scheme": "tdma", "last_decision": last, "priority": [1] * users}
    keys |= {"average_rate": [1 + k / 100 for k in range(users)], "min_rate": [0.5] * users}
    keys |= {"min_rate_met": [True] * users, "min_rate_out_of_reach": [False] * users}
    return reading(**keys | changes)


def screen(status, width=80, height=24):
    console = Console(file=io.StringIO(), width=width, height=height)
    console.print(reading_screen(status, "tcp://127.0.0.1:5556", console))
    return console.file.getvalue()


def scrape(address):
    with contextlib.closing(http.client.HTTPConnection(address.removeprefix("tcp://"))) as server:
        server.request("GET", "/metrics")
        return values_of(text_string_to_metric_families(server.getresponse().read().decode()))


def scrape_when(address, name, value):
    """The metrics' process runs at a low priority, so it may trail the status."""
    return eventually(lambda: (values := scrape(address)).get((name,)) == value and values)


def values_of(families):
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


@contextlib.contextmanager
def stand_in(address, status):
    """Publish `status` as a daemon would, and yield the subscriptions that come."""
    done, subscriptions = threading.Event(), []

    def publish():
        while not done.is_set():
            if publisher.poll(50):
                subscriptions.append(publisher.recv())
            publisher.send(json.dumps(status, separators=(",", ":")).encode())

    with zmq.Context() as context, context.socket(zmq.XPUB) as publisher:
        publisher.linger = 0
        publisher.bind(address)
        thread = threading.Thread(target=publish)
        thread.start()
        try:
            yield subscriptions
        finally:
            done.set()
            thread.join()


def test_status_and_metrics_follow_a_daemon(serve, tmp_path):
    metrics = free_address()
    daemon = serve(metrics={"enabled": True, "bind": metrics}, csi={"stale_after_s": 600})
    result = run_irsctl("status", "--config", tmp_path / "config0.toml", *PATIENTLY)
    assert result.returncode == 1
    assert result.stdout.startswith("NOT HEALTHY: no CSI has come yet\n")
    values = scrape_when(metrics, "irsctl_up", 1)
    assert values["irsctl_healthy",] == 0
    assert ("irsctl_average_power_watts",) not in values

    daemon.client.send(H, CASCADED)
    decisions = [daemon.client.receive() for _ in H]
    status_when(daemon.client, lambda status: status["recent_states"] == len(H))
    result = call_irsctl(
        "status", "--json", "--address", daemon.config["decisions"]["bind"], *PATIENTLY
    )
    status = json.loads(result.stdout)
    values = scrape_when(metrics, "irsctl_recent_states", len(H))
    assert (result.returncode, values["irsctl_healthy",]) == (0, 1)
    assert status["last_decision"]["patterns"] == decisions[-1].patterns.tolist()
    rate = np.mean([decision.rate for decision in decisions], axis=0)
    assert [values["irsctl_average_rate", user] for user in "01"] == pytest.approx(rate)
    assert values["irsctl_states_total",] == len(H)
    solve_ms = status["stage_latency_ms"]["solve"]["median"]
    assert values["irsctl_latency_median_seconds", "solve"] == pytest.approx(solve_ms / 1e3)

    children = psutil.Process(daemon.command.process.pid).children()
    daemon.command.process.kill()
    daemon.command.finish()
    for child in children:
        with contextlib.suppress(psutil.NoSuchProcess):
            while child.status() != psutil.STATUS_ZOMBIE:
                with contextlib.suppress(psutil.TimeoutExpired):
                    child.wait(0.05)


def test_the_metrics_are_off_unless_asked_for_and_name_a_taken_port():
    assert not load_config(make_config()).metrics.enabled
    with pytest.raises(ConfigError, match=r"metrics\.enabled is missing"):
        load_config(make_config(metrics={"bind": "tcp://127.0.0.1:9000"}))
    with (
        socket.create_server(("127.0.0.1", 0)) as taken,
        pytest.raises(ConfigError, match=r"metrics\.bind .* already in use"),
    ):
        MetricsProcess(f"tcp://127.0.0.1:{taken.getsockname()[1]}")


def test_status_needs_only_its_tables_and_tells_silence_from_bad_input(tmp_path):
    path, address = tmp_path / "c.toml", free_address()
    path.write_text(f'[system]\nscheme = 1\n[decisions]\nbind = "{address}"\n')
    result = call_irsctl("status", "--config", path, "--timeout", 0.1, "--json")
    assert (result.returncode, result.stdout) == (1, "")
    assert f"{address} gave no status in 0.1 s; is `irsctl run` running?" in result.stderr
    path.write_text(f'[decision]\nbind = "{address}"\n')
    for arguments, message in (
        (("--config", path, "--address", address), "the nearest valid one is decisions"),
        (("--address", "5556"), '--address = "5556" is not allowed'),
        (("--address", address, "--timeout", "nan"), "--timeout = nan is not allowed"),
    ):
        result = call_irsctl("status", *arguments)
        assert (result.returncode, message in result.stderr) == (2, True)


def test_watch_drops_its_figures_when_the_daemon_goes_and_shows_them_when_it_returns(resources):
    address, (terminal, far_end) = free_address(), pty.openpty()
    resources.callback(os.close, terminal)
    env = os.environ | {"TERM": "xterm-256color", "COLUMNS": "80", "LINES": "24"}
    command = [*IRSCTL, "watch", "--address", address]
    watch = resources.enter_context(subprocess.Popen(command, stdout=far_end, env=env))
    resources.callback(watch.kill)
    os.close(far_end)

    def output_from(start, end):
        output = b""
        while end not in output.partition(start)[2]:
            assert select.select([terminal], [], [], PATIENCE_S)[0], output
            output += os.read(terminal, 1 << 16)
        return output.partition(start)[2].partition(end)[0]

    with stand_in(address, HEALTHY) as subscriptions:
        output_from(b"HEALTHY", b"2.71 bit/s/Hz")
    assert subscriptions[0] == b'\x01{"type":"status"'
    assert b"bit/s/Hz" not in output_from(b"NO STATUS", b"NO STATUS")
    with stand_in(address, HEALTHY | {"average_rate": [3.14, 2.03]}):
        output_from(b"HEALTHY", b"3.14 bit/s/Hz")
    watch.terminate()
    output_from(b"\x1b", b"[?1049l")  # it gives the screen back
    assert watch.wait(PATIENCE_S) == 0


def test_the_monitoring_commands_do_without_numba():
    code = "import sys, irsctl.monitor.watch, irsctl.monitor.exporter, irsctl.monitor.web"
    code += ", irsctl.lab.steering; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.parametrize(
    ("changes", "problem"),
    [
        ({}, None),
        ({"surface": "unknown", "link": LINK | {"fault": "unplugged"}}, "unknown: unplugged"),
        ({"feed": "stale", "csi_age_s": 200}, "no CSI for 3.3 min"),
        ({"recent_states": 0, "min_rate_met": [False, False]}, "no decision"),
        ({"min_rate_met": [True, False], "learning": True}, None),
        ({"min_rate_met": [True, False]}, "user 1's minimum rate is not met"),
        ({"min_rate_out_of_reach": [True, False], "learning": True}, "out of reach"),
        ({"solver": HEALTHY["solver"] | {"keeping_up": False}}, "cannot keep up"),
        ({"recording": HEALTHY["recording"] | {"active": False, "error": "full"}}, "stopped: full"),
        ({"state_file": {"file": "s", "error": "read-only"}}, "read-only"),
        ({"doubts": ["the readings are late"]}, "readings are late"),
    ],
)
def test_what_healthy_means(changes, problem):
    status = reading(**changes)
    assert [problem in found for found in problems(status)] == [True] * bool(problem)
    assert values_of(metrics_of(status))["irsctl_healthy",] == (problem is None)
    assert (problem or "HEALTHY") in screen(status)


def test_figures_from_before_the_feed_stopped_are_called_old():
    for text in screen(reading(feed="stale")), status_text(reading(feed="stale"), ""):
        assert "OLD" in text
    assert values_of(metrics_of(None)) == {("irsctl_up",): 0, ("irsctl_healthy",): 0}


@pytest.mark.parametrize("size", [(80, 24), (200, 70), (60, 40), (10, 5)])
@pytest.mark.parametrize("shape", [(1, 30), (16, 16), (64, 64), (1, 4096), (4096, 1)])
def test_the_screen_fits_the_terminal(size, shape):
    patterns = [[n % 256 for n in range(shape[0] * shape[1])]] * 2
    last = HEALTHY["last_decision"] | {"patterns": patterns}
    layout = [{"position": [0, 0], "shape": shape}]
    status = reading(bits=8, phase_states=None, layout=layout, last_decision=last)
    lines = screen(status, *size).splitlines()
    assert len(lines) <= size[1]
    assert max(map(len, lines)) <= size[0]


@pytest.mark.parametrize("users", range(1, 17))
def test_every_user_and_every_fact_is_on_a_small_screen(users):
    band = band_of(*np.ones((2, users, 64)))
    status = reading_for(users, min_rate_scale=0.5, min_rate_met=[False] * users, **band)
    shown, values = screen(status), values_of(metrics_of(status))
    assert len(shown.splitlines()) <= 24
    for text in shown, status_text(status, ""):
        assert all(f"1.{user:02}" in text for user in range(users))
        assert "Access" in text  # the last fact
        assert "WARNING: the last decision could give only 50% of" in text
    assert [values["irsctl_average_rate", str(k)] for k in range(users)] == status.average_rate
    assert (values["irsctl_users",], values["irsctl_min_rate_scale",]) == (users, 0.5)


def test_every_users_pattern_has_its_turn(monkeypatch):
    seen = set()
    for second in range(16):
        monkeypatch.setattr("time.monotonic", lambda second=second: second)
        seen |= set(re.findall(r"User (\d+)'s", screen(reading_for(15))))
    assert seen == set(map(str, range(15)))


def test_a_lone_user_hears_of_no_scheme_and_no_minimum():
    status = reading_for(1, min_rate=[0], constraints="per-state", min_rate_scale=1)
    for text in screen(status), status_text(status, ""), str(values_of(metrics_of(status))):
        assert not re.search("tdma|scheme|minimum|min_rate", text, re.IGNORECASE)


def test_the_goal_and_the_shortfalls_are_told_in_words():
    goal = {"objective": "max-min", "constraints": "per-state", "priority": [1, 1, 2.5, 1]}
    met = {"min_rate_met": [False, True, False, False], "min_rate_scale": 0.99999}
    status = reading_for(4, missed_slots=3, scaled_decisions=7, **goal, **met)
    assert problems(status) == ["the minimum rates of users 0, 2 and 3 are not met"]
    for words in "4 users, max-min, limits per state", "priority 2.5", "slots 3", "only 99.9%":
        assert words in status_text(status, "")
    values = values_of(metrics_of(status))
    assert (values["irsctl_priority", "2"], values["irsctl_missed_slots_total",]) == (2.5, 3)
    assert values["irsctl_scaled_decisions_total",] == 7
    assert "WARNING" not in status_text(reading_for(4, min_rate_scale=1), "")
    text = status_text(reading_for(4, min_rate_scale=0, left_out=[False, True, False, True]), "")
    assert ("left out users 1, 3" in text, "of each minimum" in text) == (True, False)
    with pytest.raises(BadMessage, match="min_rate is not for 4 users"):
        reading_for(4, min_rate=[1, 1])


def band_of(power_w, gain):
    """Return a daemon's status keys for this band, with 1 pW of noise."""
    band = band_status(Subcarriers(np.array(gain), np.array(power_w), None, None, None), 1e-12)
    return {"subcarriers": len(power_w[0]), "band": band}


def test_a_wide_band_is_counted_whole_and_sent_in_steps():
    power_w = np.zeros((2, 301))
    power_w[0, :100], power_w[1, 250:] = 1e-3, 2e-3
    keys = band_of(power_w, np.tile([[100, 200, 300]], (2, 101))[:, :301])
    status = reading(scheme="fdma", **keys)
    assert status.band.power_w[0][32:35] == pytest.approx([1e-3, 1e-3 / 3, 0])
    assert status.band.gain_db[1][-2:] == [-96.99, -100]  # the last step has one subcarrier
    for text in screen(status), status_text(status, ""):
        assert all(words in text for words in ("OFDMA", "151 of 301 subcarriers", "51 to 100"))
    assert "Band" not in status_text(reading(), "")
    with pytest.raises(BadMessage, match="the band does not fit"):
        reading(**keys | {"subcarriers": 64})


def test_the_picture_puts_each_element_in_its_place_or_says_what_it_leaves_out():
    console = Console(file=io.StringIO(), color_system="truecolor", no_color=False)
    layout = Layout([Placement((2, 2)), Placement((1, 1), (1, 3))])
    lines = fit_picture(console, np.arange(5), layout, 3, 32, 20)
    assert [line.plain for line in lines] == ["0 1     ", "2 3   4 ", "2 x 4"]
    lines = fit_picture(console, np.zeros(4096, int), Layout([Placement((64, 64))]), 3, 32, 20)
    assert [line.plain for line in lines] == ["▀" * 32] * 16 + ["64 x 64; 1 in 4 shown"]


def test_text_from_a_peer_stays_text():
    changes = {"surface": HOSTILE, "driver": HOSTILE, "link": LINK | {"fault": HOSTILE}}
    for text in screen(reading(**changes), 200), status_text(reading(**changes), ""):
        assert "[bold]\\u001b]0;title\\u0007\\u009b2J\\u202e\\u000a" in text
        assert text.replace("\n", "").isprintable()
    with stand_in(address := free_address(), HEALTHY | changes):
        result = call_irsctl("status", "--json", "--address", address, *PATIENTLY)
    assert json.loads(result.stdout)["driver"] == HOSTILE
    assert (result.stdout + result.stderr).replace("\n", "").isprintable()


@pytest.mark.parametrize("on_terminal", [False, True])
def test_text_stays_text_in_the_log(on_terminal):
    code = f"""
import sys
sys.stderr.isatty = lambda: {on_terminal}
from irsctl.logs import configure_logs, log
configure_logs()
log.warning("event", cause={HOSTILE!a})
"""
    line = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert not any(raw in line for raw in ("\x1b]", "\x07", "\x9b", "\u202e"))
    assert line.count("\n") == 1


@given(st.sampled_from(sorted(HEALTHY)), st.floats(0, 1), st.binary(max_size=9))
def test_any_edit_of_a_status_is_refused_or_shown(key, place, inserted):
    value = json.dumps(HEALTHY[key]).encode()
    at = int(place * len(value))
    message = json.dumps(HEALTHY | {key: "HERE"}).encode()
    with contextlib.suppress(BadMessage):
        status = parse_status(message.replace(b'"HERE"', value[:at] + inserted + value[at + 1 :]))
        assert screen(status).replace("\n", "").isprintable()
        (view := View()).take(status, Scene())
        assert json.loads(view.json(0))["surface"]


def test_recent_figures_cover_the_last_two_thousand_decisions_by_stage():
    recent = RecentDecisions(2)
    for n in range(-499, 2001):
        figures = {"power_w": (n, 1.0), "rate": (2.0 * n, 3.0), "share": (1, 1), "sic_user": 0}
        decision = Decision(seq=n, scheme="noma", patterns=None, **figures)
        moments = n, n + 0.001, n + 0.003, n + 0.003 + n / 1e3, n + 0.007 + n / 1e3
        recent.add(decision, sum(decision.power_w), moments)
    summary = recent.summary()
    assert summary[:4] == (2500, 2000, 1001.5, [2001, 3])
    assert summary.latency_ms == pytest.approx({"median": 1007, "p99": 1987})
    medians = {stage: spread["median"] for stage, spread in summary.stage_latency_ms.items()}
    assert medians == {"queue": 1, "solve": 2, "surface": 1000, "publish": 4}


def test_the_interval_covers_each_decision_once_and_shows_who_got_nothing():
    recent = RecentDecisions(2)
    for count in 1990, 20, 0:  # the second goes round the end of the rows
        for n in range(count):
            figures = {"power_w": (1, 1), "rate": (n % 2 * 4, count), "share": (1, 1)}
            decision = Decision(seq=n, scheme="tdma", patterns=None, sic_user=None, **figures)
            recent.add(decision, 2, (0, 0, 0, 0, 0))
        rates = {"rate": [2, count], "lowest_rate": [0, count], "highest_rate": [4, count]}
        assert recent.summary().interval == ({"decisions": count} | rates if count else None)
