"""`irsctl watch --web` and `irsctl demo --web`, over HTTP and in headless Chromium."""

import contextlib
import http.client
import json
import socket
import subprocess
import sys
from urllib.parse import urlsplit

import numpy as np
import pytest
from selenium.webdriver.support.wait import WebDriverWait

from irsctl.config.surface import SurfaceTable
from irsctl.lab.steering import Reflector
from irsctl.model.geometry import Bearing
from irsctl.monitor.view import Scene, View
from irsctl.monitor.web import WebServer
from tests.monitor.test_monitoring import HEALTHY, LINK, band_of, reading, reading_for, stand_in
from tests.support.browser import open_browser
from tests.support.harness import PATIENCE_S, Command, call_irsctl, eventually, free_address

MARKUP = '<img src="/x"><b>x'


@pytest.fixture(scope="module")
def browser():
    with open_browser() as opened:
        yield opened


def url_of(command):
    return command.process.stdout.readline().split()[1]


def when(browser, expression):
    """Wait until the page's JavaScript gives a true value, and return that."""
    script = f"const $ = (s) => document.querySelector(s); return {expression}"
    return WebDriverWait(browser, PATIENCE_S, 0.2).until(lambda _: browser.execute_script(script))


def says(browser, selector, text):
    return when(browser, f"$('{selector}')?.textContent.includes({json.dumps(text)})")


def view_of(*news, scene=Scene(), turn=0):  # noqa: B008
    view = View()
    for item in news:
        view.take(item, scene)
    return json.loads(view.json(turn))


def gains_at_the_users(browser):
    field, rings = when(browser, "$('#beam image') && $('#beam').data")
    axis, places = np.array(field["x"]), zip(rings["x"][1:], rings["y"][1:], strict=True)
    return [field["z"][abs(axis - y).argmin()][abs(axis - x).argmin()] for x, y in places]


def test_the_demo_draws_beams_on_its_users_and_asks_no_other_host(browser):
    with Command("demo", "--web", "--bind", "0", "--subcarriers", 4) as demo:
        url = url_of(demo)
        assert urlsplit(url).hostname == "127.0.0.1"
        browser.get(url)
        says(browser, "#verdict", "Healthy")
        says(browser, "#users", "User 1")
        # The room's own model steers these beams, and a random pattern gives about -24 dB.
        # On a busy host they may trail the users for a moment.
        eventually(lambda: min(gains_at_the_users(browser)) > -12)
        assert when(browser, "document.querySelectorAll('#surface rect').length") == 240
        *powers_mw, _, _ = when(browser, "$('#band').data")
        assert sum(sum(user["y"][:-1]) for user in powers_mw) == pytest.approx(100)  # the budget
        assert browser.get_log("browser") == []  # so nothing was tried and blocked either
        events = [
            json.loads(entry["message"])["message"] for entry in browser.get_log("performance")
        ]
        assert demo.stop()[0] == 0
    asked = {e["params"]["request"]["url"] for e in events if e["method"].endswith("WillBeSent")}
    assert f"{url}plotly.js" in asked
    assert all(address.startswith((url, "data:", f"blob:{url}")) for address in asked)


def test_the_page_keeps_names_as_text_and_outlives_the_daemon_and_its_server(browser):
    address, bind = free_address(), free_address()
    layout = [{"position": [0, 0], "shape": [2, 2], "name": MARKUP, "link": 0}]
    layout.append({"position": [1, 3], "shape": [1, 1], "name": "low", "link": 1})
    links = [HEALTHY["panels"][0], LINK | {"name": MARKUP, "surface": "unknown"}]
    last = HEALTHY["last_decision"] | {"patterns": [[0, 1, 0, 0, 1]]}
    broken = {"surface": "unknown", "link": LINK | {"fault": MARKUP}, "driver": MARKUP}
    broken |= {"layout": layout, "panels": links, "last_decision": last}
    with Command("watch", "--web", "--address", address, "--bind", bind) as watch:
        url = url_of(watch)
        with stand_in(address, HEALTHY | broken) as subscriptions:
            browser.get(url)
            for place in "#surface", "#reasons", "#setting", "#facts":
                says(browser, place, MARKUP)
            says(browser, "#surface", "low: no link")
            assert when(browser, "!$('img, b')")
            cells = "[...document.querySelectorAll('#surface rect')]"
            drawn = when(browser, f"{cells}.map((c) => ['x', 'y', 'fill'].map(c.getAttribute, c))")
        x, y, colours = zip(*drawn, strict=True)
        steps = (np.array([x, y], float).T - (float(x[0]), float(y[0]))) / (20, 13)
        places = [[0, 0], [1, 0], [0, 1], [1, 1], [3, 1]]
        np.testing.assert_allclose(steps / steps[1, 0], places, atol=1e-6)
        assert [colour != colours[0] for colour in colours] == [0, 1, 0, 0, 1]
        assert subscriptions[0] == b'\x01{"type":"status"'

        says(browser, "#verdict", "No daemon")
        assert when(browser, "$('#facts').textContent == '' && $('.doubts').textContent == 'OLD'")
        sixteen = reading_for(16, **band_of(*np.ones((2, 16, 8)))).model_dump()
        with stand_in(address, {"type": "status"} | sixteen):
            says(browser, "#users", "User 15  1.15")
            assert when(browser, "$('#band').data")[15]["y"] == [1000] * 9  # mW, at each edge
            says(browser, "#verdict", "Healthy")
            when(browser, "$('#turns :last-child').click() ?? true")
            says(browser, "#beam-title", "user 15's")
    says(browser, "#verdict", "Not live")
    with contextlib.closing(WebServer(bind)):
        says(browser, "#verdict", "Connecting")
        browser.get(url.replace("127.0.0.1", "rebound.test"))
        says(browser, "body", "does not answer to that name")


def test_only_its_own_page_may_read_it_and_nobody_may_write():
    def answer(path="/view.json", method="GET", **headers):
        with contextlib.closing(http.client.HTTPConnection(own)) as connection:
            named = {name.replace("_", "-"): value for name, value in headers.items()}
            connection.request(method, path, headers=named)
            response = connection.getresponse()
            assert response.getheader("Access-Control-Allow-Origin") is None
            assert "default-src 'none'" in response.getheader("Content-Security-Policy")
            return response.status

    with contextlib.closing(WebServer("0")) as server:
        own = urlsplit(server.url).netloc
        assert not server.is_open
        for host in own, "localhost:9", "[::1]:9":  # a tunnel changes the port
            assert answer(Host=host, Origin=f"http://{host}", Sec_Fetch_Site="same-origin") == 200
        for host in "rebound.test", "localhost.rebound.test", "127.0.0.1.rebound.test":
            assert answer(Host=host) == answer("/", Host=host) == 403
        for origin in "http://rebound.test", "http://127.0.0.1:9", "null":
            assert answer(Origin=origin) == 403
        for site in "cross-site", "same-site":
            assert answer(Sec_Fetch_Site=site) == 403
            assert answer("/", Sec_Fetch_Site=site, Sec_Fetch_Dest="iframe") == 403
            assert answer("/", Sec_Fetch_Site=site, Sec_Fetch_Dest="document") == 200
        assert {answer(method=method) for method in ("POST", "PUT", "DELETE", "OPTIONS")} == {405}
        assert answer("/../web.py") == 404
        assert answer("/view.json?turn=x") == 400


def test_bad_options_and_a_missing_extra_are_named():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for arguments, message in (
            (("demo", "--web", "--bind", taken.getsockname()[1]), "in use; change --bind"),
            (("demo", "--web", "--bind", "70000"), '--bind = "70000" is not allowed'),
            (("demo", "--web", "--subcarriers", 4096), "at most 1024"),
            (("demo", "--bind", "1"), "needs --web"),
            (("watch", "--from", "30"), "need --web"),
            (("watch", "--web", "--to", "0:10:5"), "not a range"),
            (("watch", "--web", "--from", "120"), "not in front of the surface"),
        ):
            result = call_irsctl(*arguments)
            assert (result.returncode, message in result.stderr) == (2, True), result.stderr
    code = "import sys; sys.modules['plotly'] = None; from irsctl.__main__ import main; main()"
    result = subprocess.run([sys.executable, "-c", code, "demo", "--web"], capture_output=True)
    assert (result.returncode, b'pip install ".[web]"' in result.stderr) == (2, True)


def test_the_beam_is_the_one_that_steering_models_for_turned_panels(serve):
    panels = [{"shape": [6, 8]}, {"shape": [6, 8], "position": [1, 9], "rotation": 90}]
    surface = {"carrier_ghz": 5.8, "pitch_mm": [24, 15], "gap_mm": [30, 50], "panels": panels}
    surface["states"] = [[-3, 10], [-1, 100], [0, 230]]
    status = serve(surface=surface | {"elements": None, "bits": None}).client.status()
    reflector = Reflector(SurfaceTable(**surface), Bearing(-30, 10, 1.5))
    pattern = reflector.aim([Bearing(40, -20)])[0]
    last = {"seq": 0, "patterns": [pattern.tolist()], "surface": "confirmed"}
    news = reading(**status | {"last_decision": last})
    beam = view_of(news, scene=Scene(reflector.source))["beam"]
    x, y = np.meshgrid(beam["axis"], beam["axis"])
    seen = x**2 + y**2 < 0.99
    x, y = x[seen], y[seen]
    angles = np.degrees([np.arctan2(x, np.sqrt(1 - x**2 - y**2)), np.arcsin(y)])
    expected = np.maximum(reflector.gain_db(pattern, *angles), -30)
    np.testing.assert_allclose(np.array(beam["gain_db"])[seen], expected, atol=0.15)
    assert "assumed" not in beam["caption"]
    assert "assumed" in view_of(news)["beam"]["caption"]
    assert "pitch_mm" in view_of(reading(geometry=None))["beam"]["caption"]


def test_the_history_has_a_gap_wherever_nothing_is_known():
    rates = {"rate": [2, 1], "lowest_rate": [0, 1], "highest_rate": [4, 1], "decisions": 2}
    standing = reading(last_decision=HEALTHY["last_decision"] | {"rate": [4, 1]})
    view = view_of(reading(interval=rates), standing, reading(feed="stale"), "gone", standing)
    assert view["users"][0]["rate"] == [2, 4, None, None, 4]
    assert view["users"][0]["lowest"] == [0, 4, None, None, 4]
    assert view["users"][0]["minimum"] == [2, 2, 2, None, 2]
