"""Patterns for a surface whose elements are coupled, which the solvers take not to be."""

from collections.abc import Callable
from functools import partial

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.layout import Grouping
from irsctl.model.response import ChannelModel

MOST_GROUPS = 1024
_MOST_ROUNDS = 100
_EFFORT = 1 << 21  # starts times groups times elements


class CoupledCascade(np.ndarray):
    """A fit's `cascaded`, which brings the model with coupling along to `solve`.

    That model holds for the fit's own values alone, so no array made from this one has it.
    """

    _fitted: tuple[Complex, ChannelModel] | None = None

    @classmethod
    def of(cls, csi: Complex, model: ChannelModel) -> "CoupledCascade":
        cascaded = csi[..., 1:].view(cls)
        cascaded._fitted = csi.copy(), model
        return cascaded

    def model_for(self, csi: Complex) -> ChannelModel | None:
        """Return the model, if these states are still those that were fitted."""
        return self._fitted[1] if self._fitted and np.array_equal(self._fitted[0], csi) else None


def refine(
    channels: ChannelModel,
    grouping: Grouping | None,
    patterns: Patterns,
    worth: Callable[[Real], Real],
    most_starts: int = 8,
) -> tuple[Patterns, Real]:
    """Return patterns (1 or K, G) that are no worse than these, and their |e|^2, shape (K, F).

    Args:
        worth: from |e|^2 under several choices, shape (P, K, F), to what each is worth, (P,).
    """
    patterns, groups = patterns.copy(), patterns.shape[1]

    def responses(choices: Patterns) -> Complex:
        return channels.response(grouping.expand(choices) if grouping else choices)

    def under_own() -> Complex:
        found = responses(patterns)
        return found[0] if len(found) == 1 else np.diagonal(found).T

    def worth_of(choices: Patterns, served: slice, held: Complex) -> Real:
        gains = np.tile(np.abs(held) ** 2, (len(choices), 1, 1))
        gains[:, served] = np.abs(responses(choices)[:, served]) ** 2
        return worth(gains)

    starts = min(max(_EFFORT // (groups * channels.gains.shape[-1]), 2), most_starts)
    paths = (grouping.reduce(channels.gains) if grouping else channels.gains)[..., 1:]
    steps = np.diff(channels.reflection) * paths
    for row in range(len(patterns) * (groups <= MOST_GROUPS)):
        served, held = slice(None) if len(patterns) == 1 else slice(row, row + 1), under_own()
        # Coupling rotates the reflections, so the paths may add up best along another phase.
        pulls = np.einsum("kf,kfg->g", held[served].conj(), steps[served])
        rotated = (pulls * 1j ** (4 * np.arange(1, starts) / starts)[:, None]).real > 0
        value = partial(worth_of, served=served, held=held)
        found = np.array(
            [_climb(start, value) for start in [patterns[row], *rotated.view(np.uint8)]]
        )
        patterns[row] = found[value(found).argmax()]
    return patterns, np.abs(under_own()) ** 2


def _climb(start: Patterns, worth: Callable[[Patterns], Real]) -> Patterns:
    """Flip states, shape (G,), while that raises the `worth` of patterns (P, G), shape (P,).

    Coupling favours runs of one state, so two groups in a row are also flipped together.
    """
    singles, pattern = np.eye(len(start), dtype=np.uint8), start
    moves = np.vstack((0 * singles[:1], singles, singles[1:] | singles[:-1]))
    for _ in range(_MOST_ROUNDS):
        values = worth(pattern ^ moves)
        gaining = np.argsort(-values)[: np.sum(values > values[0] + 1e-9 * abs(values[0]))]
        if not len(gaining):
            break
        # Most gains add up, so the best 1, 2, 4, ... moves are tried together.
        counts = np.unique(np.minimum(2 ** np.arange(13), len(gaining)))
        joint = pattern ^ np.bitwise_or.accumulate(moves[gaining])[counts - 1]
        pattern = joint[worth(joint).argmax()]
    return pattern
