"""The configuration that a study starts from, and variations of it."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import numpy as np

from irsctl.config import Config, load_config
from irsctl.errors import BadInput
from irsctl.text import counted

# The paper gives neither its powers nor its minimum rate, nor where its two users stood.
PAPER = {
    "system": {"noise_dbm": -90, "average_power_dbm": 20, "peak_power_dbm": 23, "min_rate": 1.0},
    "surface": {"elements": 30, "bits": 3},
    "sim": {"rate_hz": 1000, "estimation_error_db": -20},  # these two are for moving users alone
}
# The paper's direct paths hide most of what a surface does. As in configs/blocked.toml.
_BLOCKED = {"user_positions": [[73, 3], [76, -5]], "blockage_db": 40}
DEFAULT_CARRIER_GHZ = 5.53
_ENOUGH_BLOCKS = 50
_NARROWBAND = "convergence", "one-time", "mobility", "residual"
_WITH_SROCR = "convergence", "one-time"


@dataclass(frozen=True)
class Setting:
    """`name` is "paper", "blocked" or, for the user's own, "configured"."""

    name: str
    config: Config
    states: int
    srocr_states: int
    carrier_ghz: float

    @classmethod
    def load(
        cls,
        path: Path | None,
        states: int,
        srocr_states: int,
        seed: int | None,
        carrier_ghz: float | None,
    ) -> Self:
        if carrier_ghz != carrier_ghz:
            raise BadInput("--carrier-ghz is not a number")
        config = load_config(path or PAPER)
        if seed is not None:
            config = config.model_copy(update={"sim": config.sim.model_copy(update={"seed": seed})})
        carrier_ghz = carrier_ghz or config.surface.carrier_ghz or DEFAULT_CARRIER_GHZ
        return cls("configured" if path else "paper", config, states, srocr_states, carrier_ghz)

    def blocked(self, system: dict[str, Any]) -> Self:
        config = load_config(json.loads(self.variant(system=system, sim=_BLOCKED)))
        return replace(self, name="blocked", config=config)

    def variant(self, **changes: dict[str, Any]) -> str:
        """Return the tables that a study uses as JSON, with keys replaced; None removes one."""
        config = self.config
        fixed = {"solver": "fast", "time_budget_us": None, "shortfall": None}
        tables = {
            "system": config.system.model_dump() | fixed,
            "surface": config.surface.model_dump(exclude_unset=True),
            "sim": config.sim.model_dump(exclude_unset=True),
        }
        for name, table in tables.items():
            merged = table | changes.get(name, {})
            tables[name] = {key: value for key, value in merged.items() if value is not None}
        return json.dumps(tables, sort_keys=True)

    def resized(self, elements: int) -> dict[str, Any]:
        """Return the changes to [surface] that make it one row of `elements`."""
        surface = self.config.surface
        nothing = dict.fromkeys(surface.model_fields_set)
        return nothing | {
            "elements": elements,
            "bits": surface.state_bits,
            "states": surface.measured_states,
        }

    def idealised(self, bits: int) -> dict[str, Any]:
        """Return the changes to [surface] that give its outline and groups ideal phases."""
        surface = self.config.surface
        rows, columns = surface.layout().shape
        if rows * columns != surface.element_count:
            raise BadInput("the bits study needs panels that fill a rectangle")
        nothing = dict.fromkeys(surface.model_fields_set)
        return nothing | {"shape": [rows, columns], "group": surface.group, "bits": bits}

    def check(self, names: list[str]) -> None:
        """Raise BadInput if one of these studies cannot honour the configuration."""
        system = self.config.system
        if system.subcarriers > 1 and (narrow := [name for name in names if name in _NARROWBAND]):
            raise BadInput(
                f"system.subcarriers = {system.subcarriers} is not allowed in the narrowband "
                f"studies ({', '.join(narrow)}); remove that key, or name another study"
            )
        if names in (["users"], ["delay-spread"]):  # they set all of these themselves
            return
        for key, differs in (
            (f'objective = "{system.objective}"', system.objective != "sum-rate"),
            (f'constraints = "{system.constraints}"', system.constraints != "average"),
            (f"priority = {system.priority}", set(system.priorities) != {1}),
        ):
            if differs:
                raise BadInput(
                    f"system.{key} cannot be studied, as studies compare plain sum rates under "
                    "average constraints; remove that key, or use irsctl solve"
                )
        if system.users == 1 and "residual" in names:
            raise BadInput("system.users = 1 is not allowed in residual, as one user needs no SIC")
        paired = " or ".join(name for name in names if name in _WITH_SROCR)
        if paired and system.users != 2:
            raise BadInput(
                f"system.users = {system.users} is not allowed in {paired}, "
                "where srocr runs, which serves two users; name another study"
            )
        for key, is_set in (
            ("mcs", system.mcs is not None),
            ("sic_residual_db", system.sic_residual_db is not None),
            ("peak_per", system.peak_per == "slot"),
        ):
            if paired and is_set:
                raise BadInput(
                    f'system.{key} is not allowed in {paired}, where system.solver = "srocr" runs, '
                    "which does not allow for it; remove that key, or name another study"
                )

    def notes(self, names: list[str]) -> list[str]:
        """Say which configured keys these studies leave aside, and if they are too small."""
        config, notes, own = self.config, [], self.name == "configured"
        if config.system.solver != "fast":
            notes.append("system.solver is not used; each study names its own")
        if config.system.shortfall != "scale":
            notes.append("system.shortfall is not used, as no study owes a minimum in each state")
        if config.sim.doppler_hz is not None:
            notes.append("sim.doppler_hz is not used; mobility sets it, and others have none")
        if config.sim.estimation_error_db is not None and names != ["mobility"] and own:
            notes.append("sim.estimation_error_db is used by mobility alone")
        if config.surface.grouping() and {"elements", "one-time"} & set(names):
            notes.append("surface.group and surface.stuck are not used where the size is varied")
        if config.surface.stuck and "bits" in names:
            notes.append("surface.stuck is not used by bits")
        if names == ["users"]:
            return notes + own * ["users sets the places, blockage, objective and constraints"]
        if names == ["delay-spread"]:
            return notes + own * ["delay-spread sets the delay spread, objective and constraints"]
        if names == ["residual"]:
            is_set = config.system.sic_residual_db is not None
            return notes + is_set * ["system.sic_residual_db is not used; residual varies it"]
        one_time = config.system.adjustment == "one-time" or names != ["point"]
        if one_time and self.states < _ENOUGH_BLOCKS * config.system.block_states:
            notes.append(
                f"with under {_ENOUGH_BLOCKS} blocks, one-time points are rough and read low, "
                "as the first block's pattern comes from a single state"
            )
        return notes

    def places(self) -> str:
        sim = self.config.sim
        places = " and ".join(f"({x:g}, {y:g})" for x, y in sim.user_positions)
        losses = " and ".join(f"{loss:g}" for loss in np.atleast_1d(sim.blockage_db))
        blockage = f", direct paths blocked by {losses} dB" if sim.blockage_db else ""
        return f"users at {places} m{blockage}"

    def users(self) -> str:
        minimum = " and ".join(dict.fromkeys(f"{rate:g}" for rate in self.config.system.min_rates))
        return f"minimum rate {minimum} bit/s/Hz, {self.places()}"

    def caption(self, users: str | None, *, receivers: bool = True) -> str:
        """Without `receivers`, the rate table and the residual are left to the study to state."""
        system, surface = self.config.system, self.config.surface
        states = f"{surface.state_bits}-bit phases"
        if surface.measured_states:
            states = f"{surface.state_count} measured states"
        if surface.grouping():
            states += f", {surface.group_count} groups"
        if system.subcarriers > 1:
            sim = self.config.sim
            states += f", {system.subcarriers} subcarriers over {sim.bandwidth_mhz:g} MHz"
            states += f", a delay spread of {sim.delay_spread_ns:g} ns"
        if receivers and (mcs := system.mcs):
            states += f", a table of {counted(len(mcs), 'rate')} up to {mcs[-1][1]:g} bit/s/Hz"
        if receivers and system.sic_residual_db is not None:
            states += f", a residual of {system.sic_residual_db:g} dB after SIC"
        slots = ", in each TDMA slot too" * (system.peak_per == "slot")
        users = users or f"blocks of {system.block_states} states, {self.users()}"
        return (
            f"Simulated, with seed {self.config.sim.seed}. Unless stated: {surface.element_count} "
            f"elements, {states}, {system.average_power_dbm:g} dBm average and "
            f"{system.peak_power_dbm:g} dBm peak power{slots}, {users}."
        )
