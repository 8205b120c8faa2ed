"""From a log of complex readings to one receiver's channel per element, and its coupling."""

from collections.abc import Callable

import numpy as np

from irsctl.config.loading import FitConfig
from irsctl.errors import BadInput
from irsctl.estimation.coupling import Neighbourhoods, learn_coupling
from irsctl.estimation.readings import Readings, kinds_of, level_db
from irsctl.estimation.responses import (
    ResponseFit,
    band_power,
    fit_responses,
    strongest_pattern,
    usable,
)
from irsctl.estimation.robust import Estimate
from irsctl.model.channel import Complex, Patterns, Real
from irsctl.model.coupling import SURROUNDINGS, CoupledChannels
from irsctl.model.layout import Grouping
from irsctl.offline.coupled import refine
from irsctl.offline.log_fit import ReceiverFit
from irsctl.offline.log_model import ReceiverModel, as_held, check_size, grouping_of, model_receiver

_WIDE = 0.1  # of the carrier; real elements' reflections change within such a band
_CLEARLY = 0.99  # the held-out miss with coupling, over that without


def model_responses(
    patterns: Patterns,
    values: Complex,
    hertz: Real | None,
    config: FitConfig,
    progress: Callable[[float], None],
) -> ReceiverModel:
    """Fit gains, shape (P, F) with NaN for no reading, under patterns (P, N). Raises BadInput."""
    surface, patterns, heard = config.surface, as_held(patterns, config), usable(values)[0]
    states, layout = surface.phase_states().reflection, surface.layout()
    grouping, notes = _groups(patterns[heard], config)
    if (distinct := kinds_of(patterns[heard]).max() + 1) <= grouping.count:
        raise BadInput(
            f"{distinct} different patterns cannot determine {grouping.count} groups of elements; "
            f"log about {2 * grouping.count} random ones, or switch larger groups"
        )
    if hertz is not None and np.ptp(hertz) > _WIDE * abs(hertz.mean()) > 1e7:
        notes.append("the model takes reflections to be constant over this wide band; see --band")
    reflections = _mean_reflections(patterns, grouping, states)
    plain = fit = fit_responses(patterns, values, states, hertz, reflections)
    optimum, coupled = strongest_pattern(fit.channel, states), None
    response = fit.under(states[optimum])
    progress(0.4)
    if (
        len(states) == 2
        and (surface.shape or surface.panels or surface.facts.shape)
        and fit.varying
    ):
        around = Neighbourhoods(patterns, layout, grouping.group_of)
        if (table := learn_coupling(around, fit, states)) is not None:
            better = fit_responses(patterns, values, states, hertz, around.means(table))
            if better.miss < _CLEARLY * fit.miss:
                gains, tables = (
                    grouping.spread(better.channel)[None],
                    table.reshape(1, *SURROUNDINGS),
                )
                fit, coupled = better, CoupledChannels(gains, tables, layout)
                (optimum,), found = refine(coupled, grouping, optimum[None], _total_power, 2)
                response = np.sqrt(found[0]) + 0j
    judged = _judged(fit, patterns, values, grouping.expand(optimum), response, bool(coupled))
    if values.shape[1] == 1 and not fit.holds and fit.varying and not notes:
        # On one subcarrier a wandering phase cannot be told from the surface's doing.
        power_dbm = (
            np.where(heard, level_db(np.abs(values[:, 0])), np.nan) + config.csi.probe_power_dbm
        )
        if _keep_to(patterns, grouping) and distinct > 2 * grouping.count:
            by_powers = model_receiver(patterns, power_dbm, config, progress)
            if by_powers.fit.error_db < 0.8 * judged.error_db:
                return by_powers._replace(notes=["the phases wander, so only powers were fitted"])
    if coupled:
        notes.append(
            "neighbouring elements are coupled; `irsctl solve` allows for that, "
            "but h and cascaded by themselves do not"
        )
    channel = grouping.spread(plain.channel)
    channel = channel[0] if len(channel) == 1 else channel
    return ReceiverModel(channel, judged.best, judged.optimum, judged.probe, judged, notes, coupled)


def _total_power(gains: Real) -> Real:
    return np.asarray(gains.sum(axis=(1, 2)))


def _keep_to(patterns: Patterns, grouping: Grouping) -> bool:
    return np.array_equal(grouping.expand(grouping.contract(patterns)), patterns)


def _groups(seen: Patterns, config: FitConfig) -> tuple[Grouping, list[str]]:
    """Where patterns differ within a configured group, its elements share one path."""
    configured = config.surface.grouping()
    if configured is None or _keep_to(seen, configured):
        return grouping_of(seen, config)
    check_size(len(seen), configured.count)
    return configured, []


def _mean_reflections(patterns: Patterns, grouping: Grouping, states: Complex) -> Complex:
    groups = (patterns[:, grouping.group_of == group] for group in range(grouping.count))
    return np.column_stack([states[own].mean(axis=1) for own in groups])


def _judged(
    fit: ResponseFit,
    patterns: Patterns,
    values: Complex,
    optimum: Patterns,
    response: Complex,
    coupled: bool,
) -> ReceiverFit:
    """Its levels are those of the mean power over the band, and its patterns are per element."""
    kinds, kept, tested = kinds_of(patterns), ~np.isnan(fit.level[:, 0]), fit.tested
    powers = band_power(np.nan_to_num(values))
    means = np.bincount(kinds[kept], powers[kept]) / np.maximum(np.bincount(kinds[kept]), 1)
    # The model's power lacks the noise that every reading has.
    predicted, doubts = float(band_power(response)), fit.doubts()
    amplitudes = np.where(kept | fit.wild, np.sqrt(powers), np.nan)
    return ReceiverFit(
        estimate=Estimate(fit.channel, "mutual" if coupled else fit.model, fit.wild),
        readings=Readings(amplitudes, np.zeros(len(kinds), np.int8), kinds),
        measured_db=level_db(amplitudes[tested]),
        held_out_db=level_db(np.sqrt(band_power(fit.expected[tested]) + fit.noise)),
        optimum=optimum,
        optimum_db=float(level_db(predicted**0.5)),
        probe=patterns[np.argmax(kinds == means.argmax())],
        probe_db=float(level_db(means.max() ** 0.5)),
        gains=predicted + fit.noise >= means.max() * (1 - 1e-9),
        faults=doubts if fit.fails else [],
        doubts=doubts,
        untested=int((kept & ~tested).sum()),
    )
