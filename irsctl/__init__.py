"""A controller for intelligent reflecting surfaces. The names in `__all__` are the public ones."""

from importlib import import_module
from typing import TYPE_CHECKING

from irsctl.errors import ConfigError, RateOutOfReach

if TYPE_CHECKING:
    from irsctl.client import Client
    from irsctl.controller import Controller
    from irsctl.lab.bench import Bench
    from irsctl.model.plan import Decision
    from irsctl.offline.fitting import fit
    from irsctl.offline.solution import Solution
    from irsctl.offline.solving import solve

__all__ = [
    "Bench",
    "Client",
    "ConfigError",
    "Controller",
    "Decision",
    "RateOutOfReach",
    "Solution",
    "fit",
    "solve",
]

# Imported on first use, so that a client or `irsctl --help` does not wait for numba.
_HOMES = {
    "Bench": "irsctl.lab.bench",
    "Client": "irsctl.client",
    "Controller": "irsctl.controller",
    "Decision": "irsctl.model.plan",
    "Solution": "irsctl.offline.solution",
    "fit": "irsctl.offline.fitting",
    "solve": "irsctl.offline.solving",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'irsctl' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted(__all__)
