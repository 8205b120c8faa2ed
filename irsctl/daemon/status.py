"""The status message, and the log lines that go with changes in it."""

import time
from dataclasses import asdict, fields
from typing import Any

import numpy as np

from irsctl.config.schema import SystemTable
from irsctl.config.surface import SurfaceTable
from irsctl.daemon.loop import Daemon
from irsctl.daemon.metering import MeterInbox
from irsctl.daemon.recent import RECENT_STATES, Summary
from irsctl.feed.feed_socket import FeedSocket
from irsctl.logs import Throttle, log
from irsctl.model.doubts import Doubt, codes, sentences
from irsctl.model.plan import Decision, Subcarriers, left_out, share_of_the_served
from irsctl.surface.link import Board, LinkCounts
from irsctl.surface.surface import Surface


def link_status(surface: Surface) -> dict[str, Any]:
    """Return the status keys `surface`, `link` and `panels`."""
    panels = [_panel_status(board) for board in surface.boards]
    faults = [
        f"{panel['name']}: {panel['fault']}" if len(panels) > 1 else panel["fault"]
        for panel in panels
        if panel["fault"] is not None
    ]
    totals = {count.name: sum(p[count.name] for p in panels) for count in fields(LinkCounts)}
    return {
        "surface": _state(all(panel["surface"] == "confirmed" for panel in panels)),
        "link": totals | {"fault": " | ".join(faults) or None},
        "panels": panels,
    }


def _panel_status(board: Board) -> dict[str, Any]:
    cause = board.cause
    return {
        "name": board.wiring.name,
        "address": board.wiring.address or None,
        "surface": _state(board.link.confirmed and cause is None),
        **asdict(board.link.counts),
        "fault": cause,
    }


def _state(confirmed: bool) -> str:
    return "confirmed" if confirmed else "unknown"


class LinkLog:
    """Logs a board's restarts, and when its faults begin, change and end."""

    def __init__(self, board: Board) -> None:
        self._board = board
        self._throttle = Throttle(3, 5)
        self._reboots, self._failures = 0, board.link.counts.failures
        self._logged_cause: str | None = None

    def update(self) -> None:
        link = self._board.link
        name, cause = self._board.wiring.name, self._board.cause
        port = self._board.wiring.address or None
        if link.counts.reboots > self._reboots:
            self._reboots = link.counts.reboots
            self._throttle.warning("surface restarted; restoring its pattern", panel=name)
        if link.counts.failures > self._failures:
            self._failures = link.counts.failures
            cause = self._board.last_cause  # the fault may have passed since the last look
        if cause == self._logged_cause:
            return
        if cause is None:
            log.info("surface confirmed again", panel=name)
            self._logged_cause = None
        elif self._throttle.warning("surface unknown", panel=name, port=port, cause=cause):
            self._logged_cause = cause


MESSAGES_VERSION = 1
# A binding minimum is met on average, so any finite window falls a little to either side of it.
MIN_RATE_TOLERANCE = 0.98
# The first states are spent learning, and a shortfall while they are in the window is no news.
_SETTLED_STATES = RECENT_STATES + 1000
_BAND_STEPS = 128
_HIGHEST_SNR_DB = 100  # the range of a 16-bit converter


def _mounting(table: SurfaceTable, surface: Surface) -> dict[str, object]:
    """Return the status keys from which a watcher can draw the panels and model their beam."""
    links = {p.name: n for n, board in enumerate(surface.boards) for p in board.wiring.panels}
    layout = []
    for panel in table.placed_panels():
        place = panel.placement
        (top, left), (bottom, right) = place.position, place.end
        area = {"position": [top, left], "shape": [bottom - top, right - left]}
        own = {"rotation": place.rotation, "name": panel.name, "link": links[panel.name]}
        layout.append(area | own)
    pitch, gap = table.spacing_mm
    spacing = {"carrier_ghz": table.carrier_ghz, "pitch_mm": pitch, "gap_mm": gap}
    return {
        "bits": table.state_bits,
        "layout": layout,
        "phase_states": table.measured_states,
        "geometry": spacing if table.geometry() else None,
    }


def _outline(decision: Decision | None) -> dict[str, object] | None:
    if decision is None:
        return None
    patterns, rate = decision.patterns.tolist(), list(decision.rate)
    return {"seq": decision.seq, "patterns": patterns, "surface": decision.surface, "rate": rate}


def band_status(band: Subcarriers | None, noise_w: float) -> dict[str, object] | None:
    """Return a decision's band, with neighbours averaged so that the status stays small."""
    if band is None:
        return None
    subcarriers, used = band.power_w.shape[1], band.power_w > 0
    step = -(-subcarriers // _BAND_STEPS)
    starts = np.arange(0, subcarriers, step)
    power_w, gain = (
        np.add.reduceat(values, starts, axis=1) / np.diff(starts, append=subcarriers)
        for values in (band.power_w, band.gain)
    )
    return {
        "step": step,
        "used": int(used.any(axis=0).sum()),
        "used_by": used.sum(axis=1).tolist(),
        "power_w": power_w.tolist(),
        "gain_db": (10 * np.log10(np.clip(gain * noise_w, 1e-30, 1e300))).round(2).tolist(),
    }


def snr_doubts(decision: Decision | None, system: SystemTable) -> list[Doubt]:
    """Only the SNR can tell, as CSI may have any scale if `noise_dbm` has the same."""
    if decision is None or decision.gain_db is None:
        return []
    snr_db = max(decision.gain_db) + system.average_power_dbm - system.noise_dbm
    if snr_db <= _HIGHEST_SNR_DB:
        return []
    cause = (
        f"the channel gives an SNR of {snr_db:.0f} dB, which no radio has, so the rates are wrong: "
        "send linear, little-endian amplitude gains, not raw counts or dB, or set "
        "system.noise_dbm on their scale"
    )
    return [Doubt("snr", cause, snr_db)]


class _Condition:
    """Logs when a fault begins and ends, but not every time if it flickers."""

    def __init__(self, began: str, ended: str) -> None:
        self._began, self._ended = began, ended
        self._throttle = Throttle(3, 10)
        self._logged = False

    def update(self, faulty: bool, **fields: object) -> None:
        if faulty and not self._logged:
            self._logged = self._throttle.warning(self._began, **fields)
        elif self._logged and not faulty:
            self._logged = False
            log.info(self._ended, **fields)


class StatusReporter:
    def __init__(self, loop: Daemon[Any], inbox: FeedSocket | MeterInbox) -> None:
        self._loop, self._inbox, self._advised = loop, inbox, False
        self._mounting = _mounting(loop.config.surface, loop.surface)
        self._stale = _Condition("CSI feed is stale", "CSI feed is live")
        self._behind = _Condition("solver cannot keep up with the feed", "solver keeps up again")
        self._scaled = _Condition(
            "the minimum rates do not fit this channel, and are all scaled down alike",
            "the minimum rates fit again",
        )
        self._left_out = _Condition(
            "users do not fit this channel, and are left out", "no user is left out any more"
        )
        self._doubted = _Condition(
            "the measurements cannot be trusted", "the measurements can be trusted again"
        )
        self._convex_faults, self._convex_log = (0, 0), Throttle(3, 10)
        self._short = [
            _Condition("minimum rate not met", "minimum rate met again")
            for _ in loop.config.system.min_rates
        ]

    def report(self) -> dict[str, Any]:
        """Return the status message, logging what has changed since the last."""
        loop, system, csi = self._loop, self._loop.config.system, self._loop.config.csi
        summary = loop.recent.summary()
        last_input_s, since_s, now = (
            loop.source.taken_s,
            loop.source.awaiting_since_s,
            time.monotonic(),
        )
        silent = since_s is not None and now - since_s > csi.stale_after_s + loop.config.reading_s
        self._stale.update(silent, address=None if loop.config.meters else csi.address)
        met, out_of_reach = self._judge_rates(summary)
        scale, unserved = loop.min_rate_scale, self._judge_shortfall()
        self._advise_on_a_still_channel()
        found = [*loop.estimator.doubts(), *loop.source.doubts()]
        found += snr_doubts(loop.recent.last, system)
        doubts = sentences(found, system.users)
        self._doubted.update(bool(doubts), **({"cause": "; ".join(doubts)} if doubts else {}))
        return {
            "type": "status",
            "version": MESSAGES_VERSION,
            "time_ns": time.time_ns(),
            "scheme": system.scheme,
            "adjustment": system.adjustment,
            "users": system.users,
            "subcarriers": system.subcarriers,
            "objective": system.objective,
            "priority": system.priorities,
            "constraints": "per-state" if loop.config.per_state else "average",
            **system.model_dump(include={"mcs", "sic_residual_db", "peak_per", "shortfall"}),
            "states": loop.states,
            **asdict(self._inbox.counts),
            "feed": "stale" if silent or last_input_s is None else "live",
            "csi_age_s": None if last_input_s is None else round(now - last_input_s, 3),
            "decision_age_s": summary.newest_s and round(now - summary.newest_s, 3),
            "recent_states": summary.recent_states,
            "learning": not loop.config.per_state and summary.states < _SETTLED_STATES,
            "average_power_w": summary.power_w,
            "power_budget_w": system.average_power_w,
            "peak_power_w": system.peak_power_w,
            "average_rate": summary.rate,
            "interval": summary.interval,
            "min_rate": system.min_rates,
            "min_rate_met": met,
            "min_rate_out_of_reach": out_of_reach,
            "min_rate_scale": scale,
            "scaled_decisions": loop.scaled,
            "left_out": unserved,
            "missed_slots": loop.missed_slots,
            "latency_ms": summary.latency_ms,
            "stage_latency_ms": summary.stage_latency_ms,
            "solver": self._solver_status(),
            "sounding": loop.source.status(),
            "prediction": loop.estimator.status() if csi.predict_ms else None,
            "doubts": doubts,
            "doubt_codes": codes(found),
            "driver": self._loop.config.surface.driver,
            **link_status(loop.surface),
            **self._mounting,
            "last_decision": _outline(loop.recent.last),
            "band": band_status(loop.recent.subcarriers, system.noise_w),
        }

    def _advise_on_a_still_channel(self) -> None:
        loop = self._loop
        if not self._advised and loop.controller.policy.trades_states and loop.stillness.is_still():
            self._advised = True
            log.warning(
                "the channel is still or slow, so meeting rates on average makes decisions swing",
                remedy='set system.constraints = "per-state"',
            )

    def _solver_status(self) -> dict[str, object]:
        inbox, name = self._inbox, self._loop.config.system.solver
        behind = self._loop.pace.is_behind(inbox.counts.dropped, inbox.has_waiting)
        self._behind.update(behind, solver=name)
        controller = self._loop.controller
        faults = controller.failures, controller.solver.discarded_solves
        counts = {"failures": faults[0], "discarded_solves": faults[1]}
        event = "convex solves failed or were inaccurate, and were not used"
        if faults != self._convex_faults and self._convex_log.warning(event, **counts):
            self._convex_faults = faults
        return {"name": name, "keeping_up": not behind, "cut_short": controller.cut_short, **counts}

    def _judge_shortfall(self) -> tuple[bool, ...] | None:
        """Under per-state constraints, return who was left out of the last decision."""
        config, last = self._loop.config, self._loop.recent.last
        if last is None or not config.per_state:
            return None
        system = config.system
        # A reload may have raised the minimums since that decision met its own.
        owed = (0.0,) * system.users if self._loop.min_rate_scale == 1 else system.min_rates
        scale = share_of_the_served(last.rate, owed)
        self._scaled.update(scale < 1, scale=round(scale, 4))
        unserved = left_out(last.rate, owed, max_min=system.objective == "max-min")
        self._left_out.update(any(unserved), users=[k for k, out in enumerate(unserved) if out])
        return unserved

    def _judge_rates(self, summary: Summary) -> tuple[list[bool], list[bool]]:
        met, out_of_reach, at_best_effort = [], [], self._loop.controller.policy.at_best_effort
        for user, min_rate in enumerate(self._loop.config.system.min_rates):
            short = summary.rate[user] < MIN_RATE_TOLERANCE * min_rate
            hopeless = short and summary.states > 0 and at_best_effort[user]
            self._short[user].update(
                hopeless or (short and summary.states >= _SETTLED_STATES),
                user=user,
                min_rate=min_rate,
                average_rate=round(summary.rate[user], 4),
                out_of_reach=hopeless,
            )
            met.append(not short)
            out_of_reach.append(hopeless)
        return met, out_of_reach
