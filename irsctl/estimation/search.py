"""Patterns for one receiver's fitted gains, shape (T, 1 + G): the strongest, and the weakest.

The solvers serve decisions. These serve the fits, which need many rough answers and no compiler.
"""

from collections.abc import Container

import numpy as np

from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.readings import band_power
from irsctl.model.response import ChannelModel

_PHASES, _ANGLES = 32, 256
_PASSES = 8
_MOST_MOVES = 384


def path_weights(reflection: Complex, patterns: Patterns) -> Complex:
    """Return what multiplies the direct path and each group's, shape (..., 1 + G)."""
    return np.insert(reflection[patterns], 0, 1, axis=-1)


def aligned_patterns(gains: Complex, reflection: Complex) -> Patterns:
    """Return 32 patterns, each adding most along another phase, the strongest first.

    Several rows of gains, shape (T, 1 + G), count as their principal component.
    """
    gains = np.atleast_2d(gains) / (np.abs(gains).max() or 1.0)
    paths = gains[0] if len(gains) == 1 else np.linalg.svd(gains, full_matrices=False)[2][0]
    angles = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES)
    best_state = (angles[:, None] * reflection).real.argmax(axis=1).astype(np.uint8)
    steps = np.round(np.angle(paths[1:]) * _ANGLES / (2 * np.pi)).astype(np.intp)
    patterns = best_state[(steps - np.arange(0, _ANGLES, _ANGLES // _PHASES)[:, None]) % _ANGLES]
    powers = band_power(ChannelModel(gains, reflection).response(patterns))
    return np.asarray(patterns[np.argsort(-powers)])


def strongest_pattern(
    gains: Complex, reflection: Complex, near: Patterns | None = None
) -> Patterns:
    """Return a pattern, shape (G,), with much power over the rows. `near` is a good guess."""
    gains = gains / (np.abs(gains).max() or 1.0)
    model, paths = ChannelModel(gains, reflection), gains[:, 1:]
    if len(gains) == 1:
        aims = model.response(aligned_patterns(gains, reflection)[:2])
    elif near is None:
        shapes = np.linalg.svd(gains, full_matrices=False)[0].T[:2]
        aims = np.vstack([shapes * 1j ** (phase / 4) for phase in range(16)])
    else:
        aims = model.response(near) * np.exp(0.2j * np.arange(-3, 4))[:, None]
    for _ in range(_PASSES if len(gains) > 1 else 1):
        pulls = aims.conj() @ paths
        patterns = (pulls[..., None] * reflection).real.argmax(axis=-1).astype(np.uint8)
        aims = model.response(patterns)
    pattern, sizes = patterns[band_power(aims).argmax()], (np.abs(paths) ** 2).sum(axis=0)[:, None]
    for _ in pattern:  # single changes, as a group's own path holds it to its state above
        steps = reflection - reflection[pattern, None]
        pulls = model.response(pattern).conj() @ paths
        rises = 2 * (pulls[:, None] * steps).real + sizes * np.abs(steps) ** 2
        group, state = np.unravel_index(rises.argmax(), rises.shape)
        if rises[group, state] <= 0:
            break
        pattern[group] = state
    return np.asarray(pattern)


def losses_db(gains: Complex, samples: Complex, reflection: Complex) -> Real:
    """Return what the best pattern for `gains` loses on each of others like them, (S, T, 1 + G)."""
    chosen, losses = strongest_pattern(gains, reflection), []
    for sample in samples / (np.abs(gains).max() or 1.0):
        pair = np.array([strongest_pattern(sample, reflection, chosen), chosen])
        best, got = band_power(ChannelModel(sample, reflection).response(pair)) + 1e-300
        losses.append(max(10 * np.log10(best / got), 0))
    return np.array(losses)


def weakest_pattern(
    moments: Complex,
    reflection: Complex,
    start: Patterns,
    tried: Container[bytes],
    rng: np.random.Generator,
) -> Patterns:
    """Change one or two groups at a time while that lowers r M conj(r), to a pattern not tried.

    Args:
        moments: M, shape (1 + G, 1 + G), for the `path_weights` r of a pattern.
    """
    pattern, states = start.astype(np.uint8), len(reflection)
    moves = np.arange(len(pattern) * (states - 1))
    while True:
        some = moves if len(moves) <= _MOST_MOVES else rng.choice(moves, _MOST_MOVES, replace=False)
        group = some // (states - 1)
        state = (pattern[group] + 1 + some % (states - 1)) % states
        change, terms = (
            reflection[state] - reflection[pattern[group]],
            path_weights(reflection, pattern),
        )
        pull = moments @ terms.conj()
        between = (np.outer(change, change.conj()) * moments[np.ix_(group + 1, group + 1)]).real
        single = 2 * (change * pull[group + 1]).real + np.diagonal(between)
        rise = single + single[:, None] + 2 * between
        rise[group == group[:, None]] = np.inf
        np.fill_diagonal(rise, single)
        must_move, least_fall = pattern.tobytes() in tried, 1e-9 * (abs(terms @ pull) + 1)
        while True:
            pair = list(np.unravel_index(rise.argmin(), rise.shape))
            if rise[*pair] >= (np.inf if must_move else -least_fall):
                return pattern
            moved = pattern.copy()
            moved[group[pair]] = state[pair]
            if moved.tobytes() not in tried:
                pattern = moved
                break
            rise[*pair] = np.inf
