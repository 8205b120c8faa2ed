"""`irsctl replay --plot`."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from irsctl.replay.plot import RunPlot
from irsctl.replay.replay import Replayed
from irsctl.storage.recording import Recording, open_recording
from tests.support.harness import call_irsctl

RECORDINGS = Path(__file__).parents[1] / "data" / "version-1" / "recordings"


def steps_of(name):
    with open_recording(RECORDINGS / f"{name}.irsrec") as file:
        return list(Recording(file).steps())


def panels_of(steps):
    plot = RunPlot(steps[0].config, compares=False)
    for step in steps:
        plot.add(Replayed(step, step.config, step.decided.decision, b""))
    panels = plot.draw().axes
    assert all(panel.has_data() for panel in panels)
    return panels


def test_a_long_run_shows_its_pauses_and_who_got_nothing():
    step = steps_of("tdma")[0]

    def at(n):
        """A thousand a second, with a pause from 6 to 9 s. User 0 is served by turns."""
        decision = replace(step.decided.decision, rate=(n % 2 * 4.0, 1.0))
        time_ns = step.decided.time_ns + (n + 3000 * (n >= 6000)) * 10**6
        return step._replace(decided=step.decided._replace(decision=decision, time_ns=time_ns))

    turns, distribution, steady, _, power, _ = panels_of([at(n) for n in range(10_000)])
    assert power.get_xlabel() == "Time (s)"
    assert turns.texts[0].get_text() == "mean 2; zero in 50% of decisions"
    assert steady.texts[0].get_text() == "mean 1"
    seconds, mean = turns.lines[0].get_data()
    assert seconds[-1] == pytest.approx(12.999)
    assert seconds[np.isnan(mean)].tolist() == pytest.approx([5.999, 12.999])
    assert np.nanmax(abs(mean - 2)) < 0.1
    shaded = np.concatenate([path.vertices for path in turns.collections[0].get_paths()])
    assert set(shaded[:, 1]) == {0, 4}
    percent, rate = distribution.lines[0].get_data()
    assert list(percent) == [0, 50, 100]
    np.testing.assert_allclose(rate, [0, 0, 4], rtol=0.006, atol=1e-8)


def test_a_sounded_run_shows_each_reading():
    steps = steps_of("sounding-power-tdma")
    readings = [probe.reading for step in steps for probe in step.probes]
    expected = 20 * np.log10(np.abs(readings)) + steps[0].config.csi.probe_power_dbm
    drawn = [panel.lines[0].get_ydata() for panel in panels_of(steps)[:2]]
    np.testing.assert_allclose(np.transpose(drawn), expected)


@pytest.mark.parametrize(("ending", "mark"), [("pdf", b"%PDF"), ("SVG", b"did not acknowledge")])
def test_the_ending_picks_the_format(ending, mark, tmp_path):
    path = tmp_path / f"run.{ending}"
    assert call_irsctl("replay", RECORDINGS / "link-faults.irsrec", "--plot", path).returncode == 0
    assert mark in path.read_bytes()
