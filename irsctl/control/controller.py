"""The controller as Python programs use it."""

from numpy.typing import ArrayLike

from irsctl.config import ConfigSource, load_config
from irsctl.control.core import ControlCore
from irsctl.model.channel import join_csi
from irsctl.model.plan import Decision


class Controller:
    """Turns one fading state after another into decisions, and learns its multipliers from them.

    Args:
        config: a TOML file, or a mapping of the same tables; [system] and [surface] are used.

    Creating one compiles the kernels or loads them from the cache; nothing compiles later.
    """

    def __init__(self, config: ConfigSource) -> None:
        config = load_config(config)
        self._elements = config.surface.element_count
        self._core = ControlCore(config)

    def decide(self, h: ArrayLike, cascaded: ArrayLike) -> Decision:
        """Decide the next state, taking it that the surface will hold the patterns chosen.

        Args:
            h: direct channels, shape (2,), linear amplitude gains.
            cascaded: channels via each element, shape (2, N), linear amplitude gains.
        """
        csi = join_csi(h, cascaded, self._elements)
        if csi.ndim != 2:
            raise ValueError(f"h has shape {csi.shape[:-1]}; expected one state, shape (2,)")
        return self._core.commit(self._core.propose(csi), seq=self._core.states)
