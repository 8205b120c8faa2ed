"""`irsctl.fit`: from patterns per element and their readings to each receiver's channel."""

import warnings
from dataclasses import dataclass, field, fields
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from irsctl.config import ConfigSource
from irsctl.config.loading import FitConfig, load_fit_config
from irsctl.config.schema import MAX_SOUNDED_GROUPS
from irsctl.errors import BadInput
from irsctl.estimation.aperture import Aperture
from irsctl.estimation.cleaning import Series, clean
from irsctl.estimation.coupling import Neighbourhoods, learn_coupling
from irsctl.estimation.fit import Fit, on_one_thread
from irsctl.estimation.responses import fit_responses, phases_hold
from irsctl.estimation.trust import assess, is_fault, repairs
from irsctl.estimation.validation import (
    Progress,
    beats_probe,
    drift_db,
    fit_powers,
    suits_waves,
    with_repairs,
)
from irsctl.model.channel import Complex, Patterns, Real, without_lone_subcarrier
from irsctl.model.coupling import SURROUNDINGS, Coupling
from irsctl.model.doubts import Doubt
from irsctl.model.layout import STUCK, Grouping, Indices
from irsctl.model.readings import Readings, as_readings, level_db
from irsctl.model.response import ChannelModel
from irsctl.offline.coupled import CoupledCascade, refine

MAX_PROBES_TIMES_GROUPS = 1 << 23
_WIDE = 0.1  # of the carrier; real elements' reflections change within such a band
_CLEARLY_COUPLED, _CLEARLY_POWERS = 0.99, 0.8  # a held-out miss, over that of the plain fit
_SURE = 0.9  # of the variance; a fit that explains less may not disown a high reading


@dataclass(frozen=True, kw_only=True, eq=False)
class FitResult:
    """The channels of K receivers, and the pattern to use for each.

    Attributes:
        h, cascaded: linear amplitude gains, shapes (1, K, [F]) and (1, K, [F,] N), for `solve`.
        patterns, model_patterns: the recommended ones, and the model's best, shape (K, N).
        error_db: the RMS error on readings that were left out, shape (K,).
        poorly_determined: whether a probe is recommended in place of the model's, shape (K,).
        floor_dbm: the receiver's noise floor, shape (K,); NaN where none shows.
        best_probe_dbm: the best pattern among the readings, as it was read, shape (K,).
        trusted: whether the readings are free of faults that spoil any fit.
        doubts: a sentence for each reason not to trust it, or a pattern in it.
        frequency_hz: shape (F,), if the log gave them.
        coupled_gains, coupling, coupling_shape: the model with coupling, if that was found.
    """

    h: Complex
    cascaded: Complex
    patterns: Patterns
    model_patterns: Patterns
    error_db: Real
    poorly_determined: NDArray[np.bool_]
    floor_dbm: Real
    best_probe_dbm: Real
    receivers: list[str]
    trusted: bool
    doubts: list[str]
    frequency_hz: Real | None = None
    coupled_gains: Complex | None = field(default=None, repr=False)
    coupling: Complex | None = field(default=None, repr=False)
    coupling_shape: tuple[int, int] | None = None


class ReceiverFit(NamedTuple):
    """Patterns are per element, and levels are gains in dB.

    Attributes:
        channel: shape (F, 1 + N).
        optimum, probe: the model's best pattern, and the one that read highest.
        recommends_model: whether the first is the safer choice.
        is_sure: whether the readings determine the first well.
        notes: what was put right or is worth knowing, apart from `doubts`.
    """

    series: Series
    fit: Fit
    channel: Complex
    optimum: Patterns
    optimum_db: float
    probe: Patterns
    probe_db: float
    recommends_model: bool
    is_sure: bool
    doubts: list[Doubt]
    notes: list[str]

    @property
    def best(self) -> Patterns:
        return self.optimum if self.recommends_model else self.probe


def fit(patterns: ArrayLike, readings: ArrayLike, config: ConfigSource) -> FitResult:
    """Find each receiver's channel from P patterns and their readings, in the order taken.

    Args:
        patterns: state indices, shape (P, N).
        readings: powers in dBm, shape (P, [K]); or complex linear amplitude gains, (P, [K]) or
            (P, K, F). NaN is a missed reading.
        config: a TOML file, or a mapping of the same tables; [surface] and `csi.probe_power_dbm`
            are used.

    Doubts, and what was put right, are also Python warnings.
    """
    settings = load_fit_config(config)
    surface, sent_dbm = settings.surface, settings.csi.probe_power_dbm
    size = surface.element_count, surface.state_count, settings.subcarriers
    given = as_readings(patterns, readings, *size, sent_dbm)
    fits = fit_all(given, [str(user) for user in range(given.values.shape[1])], settings)
    result = result_of(fits, given, settings)
    for warning in *notes_of(fits), *result.doubts:
        warnings.warn(warning, stacklevel=2)
    return result


def fit_all(
    readings: Readings, names: list[str], config: FitConfig, progress: Progress = lambda done: None
) -> dict[str, ReceiverFit]:
    """Raises BadInput if a receiver's readings cannot determine its channel."""
    patterns, fits = readings.patterns.copy(), dict[str, ReceiverFit]()
    for element, state in config.surface.stuck_states().items():
        patterns[:, element] = state
    for user, name in enumerate(names):
        own = readings._replace(patterns=patterns, values=readings.values[:, user, None])
        try:
            fits[name] = _fit_receiver(
                own, config, lambda done: progress((len(fits) + done) / len(names))
            )
        except BadInput as error:
            raise BadInput(f"receiver {name}: {error}") from None
    return fits


def result_of(fits: dict[str, ReceiverFit], readings: Readings, config: FitConfig) -> FitResult:
    each, sent_dbm = fits.values(), config.csi.probe_power_dbm
    channels = without_lone_subcarrier(np.array([[own.channel for own in each]]), 2)
    cascaded, coupled = channels[..., 1:], dict[str, Any]()
    if any(own.fit.coupled for own in each):
        model = _all_coupled(list(each), config)
        assert model.coupling is not None
        cascaded = CoupledCascade.of(channels, model)
        coupled = {"coupled_gains": model.gains, "coupling": model.coupling.tables}
        coupled["coupling_shape"] = model.coupling.layout.shape
    return FitResult(
        h=channels[..., 0],
        cascaded=cascaded,
        patterns=np.array([own.best for own in each]),
        model_patterns=np.array([own.optimum for own in each]),
        error_db=np.array([own.fit.error_db for own in each]),
        poorly_determined=np.array([not own.is_sure for own in each]),
        floor_dbm=level_db(np.array([own.fit.shown_floor(own.series) or np.nan for own in each]))
        + sent_dbm,
        best_probe_dbm=np.array([own.probe_db for own in each]) + sent_dbm,
        receivers=list(fits),
        trusted=not any(is_fault(doubt, own.fit) for own in each for doubt in own.doubts),
        doubts=[
            f"receiver {name}"
            + (": " if is_fault(doubt, own.fit) else "'s best pattern is poorly determined: ")
            + doubt.sentence
            for name, own in fits.items()
            for doubt in own.doubts
        ],
        frequency_hz=readings.hertz,
        **coupled,
    )


def arrays_of(result: FitResult) -> dict[str, Any]:
    """Return what a file holds of a result."""
    named = {own.name: getattr(result, own.name) for own in fields(result)}
    named["doubts"] = np.array(result.doubts, str)
    return {name: np.asarray(value) for name, value in named.items() if value is not None}


def notes_of(fits: dict[str, ReceiverFit]) -> list[str]:
    """Return each note once, with whose it is unless it is everyone's."""
    notes = dict.fromkeys(note for own in fits.values() for note in own.notes)
    whose = {note: [name for name, own in fits.items() if note in own.notes] for note in notes}
    return [
        note if len(names) == len(fits) else f"receiver {', '.join(names)}: {note}"
        for note, names in whose.items()
    ]


@on_one_thread
def _fit_receiver(readings: Readings, config: FitConfig, progress: Progress) -> ReceiverFit:
    surface, patterns, hertz = config.surface, readings.patterns, readings.hertz
    reflection, series = surface.phase_states().reflection, clean(readings, 0)
    is_read = ~np.isnan(readings.values).all(axis=(1, 2))
    grouping, notes = _grouping_of(patterns[is_read], config, coherent=readings.coherent)
    grouped, geometry = grouping.contract(patterns), surface.geometry()
    aperture = Aperture(geometry, grouping) if geometry and config.sounding.waves else None
    distinct, groups = len(np.unique(series.kinds[is_read])), grouping.count
    has_waves = aperture and suits_waves(distinct, groups) and readings.values.shape[2] == 1
    if distinct <= groups and not has_waves:
        raise BadInput(
            f"{distinct} different patterns cannot determine {groups} groups of elements; log "
            f"about {(2 if readings.coherent else 4) * groups} random ones, or switch larger groups"
        )
    if hertz is not None and np.ptp(hertz) > _WIDE * abs(hertz.mean()) > 1e7:
        notes.append("the model takes reflections to be constant over this wide band; see --band")

    def cleaned(late: int | None) -> Series:
        own = series if late is None else clean(readings, 0, late=late)
        return own._replace(patterns=grouped)

    def by_powers() -> tuple[Series, Fit, list[str]]:
        first = fit_powers(cleaned(None), reflection, aperture, progress)
        return with_repairs(cleaned, first, lambda own: fit_powers(own, reflection, aperture))

    if not readings.coherent or distinct <= groups:  # waves use any phases that hold
        return _judged(*by_powers(), patterns, grouping, notes)
    members = (patterns[:, grouping.group_of == group] for group in range(groups))
    means = np.column_stack([reflection[own].mean(axis=1) for own in members])
    by_phases = partial(fit_responses, reflection=reflection, reflections=means)
    own, fit, repaired = with_repairs(cleaned, by_phases(cleaned(None)), by_phases)
    progress(0.4)
    if len(reflection) == 2 and (surface.shape or surface.panels or surface.facts.shape):
        fit = _with_coupling(fit, own, patterns, grouping, config)
    # On one subcarrier a wandering phase cannot be told from the surface's doing.
    may_wander = own.values.shape[1] == 1 and own.varies and not phases_hold(fit)
    if may_wander and _keep_to(patterns, grouping) and distinct > 2 * groups:
        found = by_powers()
        if found[1].error_db < _CLEARLY_POWERS * fit.error_db:
            notes.append("the phases wander, so only powers were fitted")
            own, fit, repaired = found
    return _judged(own, fit, repaired, patterns, grouping, notes)


def _with_coupling(
    plain: Fit, series: Series, patterns: Patterns, grouping: Grouping, config: FitConfig
) -> Fit:
    """Return the fit with coupling if that predicts better. Its `gains` stay the plain fit's."""
    layout, reflection = config.surface.layout(), plain.reflection
    around = Neighbourhoods(patterns, layout, grouping.group_of)
    if not plain.detail or (table := learn_coupling(around, plain)) is None:
        return plain
    fit = fit_responses(series, reflection, reflections=around.means(table))
    if not fit.detail.miss < _CLEARLY_COUPLED * plain.detail.miss:
        return plain
    coupling = Coupling(table.reshape(1, *SURROUNDINGS), layout)
    coupled = ChannelModel(grouping.spread(fit.gains)[None], reflection, coupling)
    return fit._replace(model="mutual", gains=plain.gains, coupled=coupled)


def _judged(
    series: Series,
    fit: Fit,
    repaired: list[str],
    patterns: Patterns,
    grouping: Grouping,
    notes: list[str],
) -> ReceiverFit:
    optimum, doubts = _best_pattern(fit, series.spoilt), assess(series, fit)
    is_sure = all(doubt.code == "late" for doubt in doubts)  # which the fit allowed for
    predicted = float(fit.predict(optimum))
    if fit.coupled:
        (optimum,), gains = refine(fit.coupled, grouping, optimum[None], _total_power, 2)
        predicted = float(np.sqrt(gains.mean()))
        notes = [*notes, "neighbouring elements are coupled, which `solve` allows for"]
    # A measurement outranks a model, unless that is sure of itself and the reading stands alone.
    disowned = fit.outliers & ~series.confirmed() & (is_sure and fit.explained >= _SURE)
    kept = series.without(disowned)
    row = int(np.nan_to_num(kept.means() * kept.heard, nan=-1).argmax())
    as_read = series.as_read[
        kept.agreeing(np.flatnonzero(kept.heard & (kept.kinds == kept.kinds[row])))
    ]
    if fit.outliers[row] and len(as_read) == 1:
        notes = [*notes, "the best probe reads far above the model; read it again before use"]
    is_better = beats_probe(kept, fit, optimum, predicted, row)
    if rise_db := drift_db(series, fit):
        repaired = [
            *repaired,
            f"the readings drift by {rise_db:+.2f} dB against the model through the log, so later "
            "ones may miss by that much, and not only by the stated error",
        ]
    fit = fit._replace(outliers=fit.outliers & (series.kinds != series.kinds[row]))
    return ReceiverFit(
        series=series,
        fit=fit,
        channel=grouping.spread(fit.channel(series.values.shape[1])),
        optimum=grouping.expand(optimum),
        optimum_db=float(level_db(predicted)),
        probe=patterns[row],
        probe_db=float(level_db(as_read).mean()) if len(as_read) else np.nan,
        recommends_model=bool(is_better and is_sure),
        is_sure=is_sure,
        doubts=doubts,
        notes=[*notes, *repairs(series, fit), *repaired],
    )


def _best_pattern(fit: Fit, spoilt: Indices) -> Patterns:
    """A spoilt subcarrier still carries the signal, most likely as its nearest neighbour does."""
    gains, live = fit.gains.copy(), np.flatnonzero(fit.gains.any(axis=1))
    for subcarrier in spoilt if len(live) else ():
        gains[subcarrier] = gains[live[np.abs(live - subcarrier).argmin()]]
    return fit._replace(gains=gains).best_pattern()


def _total_power(gains: Real) -> Real:
    return np.asarray(gains.sum(axis=(1, 2)))


def _all_coupled(fits: list[ReceiverFit], config: FitConfig) -> ChannelModel:
    """Return one model, in which a receiver that showed no coupling has the plain states."""
    reflection, gains, tables = fits[0].fit.reflection, [], []
    for own in fits:
        coupled = own.fit.coupled
        gains.append(coupled.gains[0] if coupled else own.channel)
        plain = reflection.reshape(2, 1, 1, 1, 1) * np.ones(SURROUNDINGS)
        tables.append(coupled.coupling.tables[0] if coupled and coupled.coupling else plain)
    coupling = Coupling(np.array(tables), config.surface.layout())
    return ChannelModel(np.array(gains), reflection, coupling)


def _keep_to(patterns: Patterns, grouping: Grouping) -> bool:
    return np.array_equal(grouping.expand(grouping.contract(patterns)), patterns)


def _grouping_of(
    seen: Patterns, config: FitConfig, *, coherent: bool
) -> tuple[Grouping, list[str]]:
    """Return the groups that patterns (P, N) tell apart, with notes on how these are unexpected.

    Complex readings can also give one path to a configured group whose elements differ.
    """
    if not len(seen):
        raise BadInput("it has no readings")
    surface, grouping, notes = config.surface, config.surface.grouping(), list[str]()
    if not coherent or grouping is None or _keep_to(seen, grouping):
        _, firsts, group_of = np.unique(seen, axis=1, return_index=True, return_inverse=True)
        switches = (seen[:, firsts] != seen[0, firsts]).any(axis=0)
        if not switches.any():
            raise BadInput("all its patterns are the same")
        group_of = np.where(switches, switches.cumsum() - 1, STUCK)[group_of]
        grouping = Grouping(group_of, seen[0], surface.phase_states().reflection)
        notes = _notes(config, grouping.count, int((group_of == STUCK).sum()))
    if (groups := grouping.count) > MAX_SOUNDED_GROUPS:
        raise BadInput(f"{groups} groups switch separately; the limit is {MAX_SOUNDED_GROUPS}")
    if len(seen) > (most := MAX_PROBES_TIMES_GROUPS // groups):
        raise BadInput(f"{len(seen)} probes; the limit with {groups} groups is {most}")
    return grouping, notes


def _notes(config: FitConfig, groups: int, still: int) -> list[str]:
    surface, notes = config.surface, []
    if undeclared := still - len(surface.stuck_states()):
        notes.append(
            f"the log never switches {undeclared} of the elements, and the model holds only while "
            "that is so; list them in surface.stuck before you solve with it"
        )
    if groups + undeclared < surface.group_count:
        notes.append(
            f"the log switches elements together, in {groups} groups, so the model holds only for "
            "patterns that do too; set surface.group to match before you solve with it"
        )
    if groups > surface.group_count:
        notes.append("the log does not keep to surface.group, so neither do the best patterns")
    return notes
