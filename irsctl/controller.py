"""The controller as Python programs use it."""

from numpy.typing import ArrayLike

from irsctl.assembly import make_ideal_loop
from irsctl.config import ConfigSource, load_config
from irsctl.model.channel import Channel, join_csi
from irsctl.model.plan import Decision


class Controller:
    """Turns one fading state after another into decisions, and learns its multipliers from them.

    Args:
        config: a TOML file, or a mapping of the same tables; [system] and [surface] are used.

    Creating one compiles the kernels or loads them from the cache; nothing compiles later.
    """

    def __init__(self, config: ConfigSource) -> None:
        config = load_config(config)
        self._users, self._elements = config.system.users, config.surface.element_count
        self._loop = make_ideal_loop(config)

    def decide(self, h: ArrayLike, cascaded: ArrayLike) -> Decision:
        """Decide the next state, taking it that the surface will hold the patterns chosen.

        Args:
            h: direct channels, shape (K,), linear amplitude gains.
            cascaded: channels via each element, shape (K, N), linear amplitude gains.

        For one user, a number and an array of shape (N,) will do.
        """
        csi = join_csi(h, cascaded, self._users, self._elements)
        if csi.ndim != 2:
            expected = f"expected one state, shape ({self._users},)"
            raise ValueError(f"h has shape {csi.shape[:-1]}; {expected}")
        return self._loop.decide(Channel(csi, self._loop.controller.states))
