"""Estimating effects: reading the arguments, fitting each target, and recording them."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lavareg._checks import choice
from lavareg._data import targets as naming
from lavareg._model.base.core import Core
from lavareg._model.effects.dependence import (
    ErrorOptions,
    for_selection,
    read_cov_type,
    read_dependence,
)
from lavareg._numerics.effects.covariances import COVARIANCES
from lavareg._numerics.effects.estimate import estimate
from lavareg._numerics.effects.method import EffectMethod
from lavareg._numerics.effects.methods import EFFECT_METHODS
from lavareg._numerics.effects.target import (
    NotIdentifiedError,
    SaturatedError,
    Target,
    Weighting,
)
from lavareg._numerics.progress import Tracker
from lavareg._numerics.rows.factor import Factor
from lavareg._numerics.rows.source import Source
from lavareg._numerics.scaling import Layout
from lavareg._numerics.tuning.settings import Settings
from lavareg._reports import notes
from lavareg._reports.records import EffectRecord
from lavareg._types import Ints, Mask


class Linearized(NamedTuple):
    """A model's rows as a linear regression, with the thin columns that its fit kept."""

    source: Source
    kept_thin: tuple[int, ...] = ()
    warnings: Sequence[str] = ()


def effect_record(
    core: Core,
    wanted: Any,
    method: str,
    options: ErrorOptions,
    seed: int,
    track: Tracker,
    linearize: Callable[[Source, Layout, Tracker], Linearized],
) -> EffectRecord:
    """Estimate each target with all other columns as controls."""
    chosen = EFFECT_METHODS[choice("method", method, list(EFFECT_METHODS))]
    cov_type = read_cov_type(options.cov_type, chosen.covariance.labels)
    covariance = COVARIANCES.get(cov_type or "", chosen.covariance)
    schema = core.schema
    targets, source = schema.positions(wanted, "targets"), core.rows().source(track)
    if not len(targets):
        raise ValueError("targets is empty. Name at least one column or term.")
    if schema.intercept in targets:
        raise ValueError("The intercept has no effect to estimate. Name a regressor.")
    factor = (
        source.whole().factor
    )  # On Dask, this is when the columns' ranges become known.
    targets, terms = (
        naming.without_empty_levels(schema, targets, wanted),
        naming.term_numbers(schema),
    )
    cautions = naming.entangled(schema, targets, _centred(factor))
    free = core.layout().freeing(np.flatnonzero(np.isin(terms, terms[targets])))
    source, kept_thin, doubts = linearize(source, free, track)
    layout = core.layout().keeping_thin(kept_thin)
    dependence, described = read_dependence(core, source, covariance, options)

    settings = Settings(seed=seed)
    fits = _fits(
        core, for_selection(core, source), layout, targets, chosen, settings, track
    )
    found = estimate(fits, covariance, dependence)

    def each(name: str) -> Any:
        return [getattr(effect, name) for effect in found.each]

    variances = np.maximum(found.cov.diagonal(), 0.0)
    exact = bool(((variances <= each("floor")) & (found.effective_units > 1.5)).any())
    if not exact:  # Without noise, the penalty is of the size of rounding error.
        cautions += notes.unconverged_selection(settings.limits.exceeded)
    # The adaptive 95% interval reaches outside this one, even with this one doubled.
    widths, half_widths = np.array(each("adaptive_width")), 1.96 * np.sqrt(variances)
    apart = np.abs(np.subtract(each("adaptive_estimate"), each("estimate")))
    if not exact and (disagree := apart > (2 - widths) * half_widths).any():
        cautions.append(
            notes.methods_disagree([schema.names[at] for at in targets[disagree]])
        )
    uncounted = (g.source.effect_ranks(g.clustered)[1] for g in dependence.groupings)
    return EffectRecord(
        method=method,
        targets=targets,
        params=np.array(each("estimate")),
        bse=np.sqrt(variances),
        selected=each("selected"),
        spent=np.unique(np.concatenate(each("spent"))),
        thin=np.unique(np.concatenate(each("thin"))),
        free_shares=np.array(each("free_share")),
        effective_units=found.effective_units,
        exact=exact,
        exact_leverage=not (covariance.needs_hat and any(uncounted)),
        cov=found.cov,
        cov_type=cov_type,
        df_resid=min(each("df_resid")),
        dense_shares=np.array(each("dense_share")),
        needlessly_wide=widths < 0.5,
        repaired=found.repaired,
        entangled=[*cautions, *doubts, *described.pop("entangled", [])],
        penalized=any(each("has_dense_part")),
        seed=seed if any(each("has_dense_part")) and chosen.is_random else None,
        weight_overlap=found.overlap,
        **described,
    )


def _centred(factor: Factor) -> Mask:
    """Flag the columns whose weighted mean is small beside their spread."""
    squares = factor.squares() + (0.0 if factor.explained is None else factor.explained)
    return (np.abs(factor.mean) <= 0.05 * np.sqrt(squares / factor.weight))[:-1]


def _fits(
    core: Core,
    source: Source,
    layout: Layout,
    targets: Ints,
    method: EffectMethod,
    settings: Settings,
    track: Tracker,
) -> Iterator[Weighting]:
    schema, terms = core.schema, naming.term_numbers(core.schema)
    for column in track(targets.tolist(), len(targets), "Estimating effects"):
        # Were the term's other levels shrunk, each level would have a base of its own.
        own = layout.freeing(np.flatnonzero(terms == terms[column]))
        try:
            yield method.weigh(
                source, Target.of(source.whole(), own, column)[0], settings
            )
        except NotIdentifiedError:
            absorbed = ", or the fixed effects absorb it" * bool(schema.effects)
            raise ValueError(
                f"The effect of {schema.names[column]} is not identified: it is constant, or "
                f"a combination of the controls{absorbed}. "
                + naming.why_not_identified(schema, column)
            ) from None
        except SaturatedError:
            raise ValueError(
                f"Too few rows to estimate the effect of {schema.names[column]}: the controls "
                "in use leave none for a standard error. Use more rows or fewer controls."
            ) from None
