"""CSI and noise in the wrong units are decided, but never called healthy."""

import json
from unittest import mock

import numpy as np
import pytest

from irsctl import Controller
from irsctl.config import load_config
from irsctl.daemon.checks import advise
from irsctl.daemon.status import snr_doubts
from irsctl.monitor.reading import parse_status, problems
from tests.support import oracles
from tests.support.harness import make_config, status_when

H, CASCADED = oracles.load_case("paper")
COUNTS = 100 / np.abs(CASCADED).mean()


def big_endian(values):
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(values.astype(">c8").view("<c8"))


SLIPS = {
    "raw counts": lambda values: np.round(values * COUNTS),
    "dB": lambda values: 20 * np.log10(np.abs(values)),
    "big-endian": big_endian,
}


def doubted_states(convert, noise_dbm=-90.0):
    config = make_config(system={"noise_dbm": float(noise_dbm)})
    controller, system = Controller(config), load_config(config).system
    decisions = map(controller.decide, convert(H[:50]), convert(CASCADED[:50]))
    return sum(bool(snr_doubts(decision, system)) for decision in decisions)


@pytest.mark.parametrize("slip", SLIPS)
def test_csi_in_other_units_gives_an_snr_that_no_radio_has(slip):
    assert doubted_states(SLIPS[slip]) == 50


@pytest.mark.parametrize("scale", [1e-6, 1, COUNTS])
def test_csi_at_any_scale_is_trusted_with_a_matching_noise(scale):
    assert doubted_states(lambda values: values * scale, -90 + 20 * np.log10(scale)) == 0


def test_the_daemon_decides_raw_counts_but_is_not_healthy_until_they_end(serve):
    daemon = serve()
    daemon.client.send(H[0] * COUNTS, CASCADED[0] * COUNTS)
    assert sum(daemon.client.receive().rate) > 50
    status = status_when(daemon.client, lambda status: status["doubts"])
    assert "no radio has" in " ".join(problems(parse_status(json.dumps(status))))
    assert "raw counts" in daemon.command.await_event("the measurements cannot be")["cause"]
    daemon.client.send(H[0], CASCADED[0])
    status_when(daemon.client, lambda status: not status["doubts"])


@pytest.mark.parametrize(
    ("noise_dbm", "hint"),
    [(1e-12, "as watts it is -90 dBm"), (-174, "dBm/Hz"), (-90, None), (0, None), (30, None)],
)
def test_a_noise_in_other_units_gets_a_warning(noise_dbm, hint):
    with mock.patch("irsctl.daemon.checks.log") as log:
        advise(load_config(make_config(system={"noise_dbm": noise_dbm})))
    assert hint in str(log.warning.call_args) if hint else not log.warning.called
