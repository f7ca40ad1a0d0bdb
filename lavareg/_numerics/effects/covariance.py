"""What a covariance is. Each file of ``covariances`` overrides the steps that differ."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, NamedTuple

import numpy as np

from lavareg._numerics.effects.estimand import LinearEstimator
from lavareg._numerics.rows.in_memory import Rows
from lavareg._numerics.rows.source import ChunkFunction, RowChunk, Source
from lavareg._numerics.smoother import free_hat, left_out, left_out_through
from lavareg._types import Floats, Ints


class Counts(NamedTuple):
    """What small-sample factors depend on.

    ``units`` counts the clusters or periods, and is zero for independent rows. ``nested``
    and ``uncounted`` are the ranks of fixed effects as ``Source.effect_ranks`` gives them.
    """

    nobs: int
    units: int
    nested: int
    uncounted: int

    def room(self, parameters: float) -> float:
        """Count the rows left. Nested effects cost only the constant that they hold."""
        return self.nobs - parameters + max(0, self.nested - 1)


class Covariance:
    """How residuals become a variance.

    ``labels`` name it without clusters and with them, and ``kind`` describes it in a
    note. ``units`` is what its scores are summed over: ``"rows"``, ``"clusters"``,
    ``"periods"``, or ``"either"`` for clusters if the model has them. One that ``needs_hat``
    takes the residuals of the fits without each unit.
    """

    labels: ClassVar[tuple[str, str]]
    kind: ClassVar[str] = ""
    units: ClassVar[str] = "either"
    needs_hat: ClassVar[bool] = False

    def inflation(self, fit: LinearEstimator, counts: Counts) -> float:
        """Return the small-sample factor of the variance."""
        raise NotImplementedError


class AsInHdm(Covariance):
    """Scaled by the rows over the degrees of freedom that the controls leave."""

    labels = "robust", "cluster"

    def inflation(self, fit: LinearEstimator, counts: Counts) -> float:
        return counts.nobs / counts.room(
            fit.target.outcome.unpenalized_rank + len(fit.selected)
        )


class Jackknife(Covariance):
    """Each residual is that of the fit without its row or cluster."""

    labels = "robust (HC3)", "cluster (CRV3)"
    kind = "jackknife estimates, "
    needs_hat = True

    def inflation(self, fit: LinearEstimator, counts: Counts) -> float:
        room = counts.nobs - counts.nested
        return room / (room - counts.uncounted)


class HC3(Jackknife):
    """Over rows, whatever the clusters."""

    units = "rows"


class CRV3(Jackknife):
    """Over clusters."""

    units = "clusters"


class CRV1(Covariance):
    """Over clusters. A penalised control counts by its effective degrees of freedom."""

    labels = "robust (HC1)", "cluster (CRV1)"
    units = "clusters"

    def inflation(self, fit: LinearEstimator, counts: Counts) -> float:
        units = counts.units or counts.nobs
        room = counts.room(
            fit.target.outcome.unpenalized_rank + np.square(fit.hat_root).sum()
        )
        return units / (units - 1) * (counts.nobs - 1) / room


class HC1(CRV1):
    """Over rows, whatever the clusters."""

    units = "rows"


class HAC(CRV1):
    """Over periods, which are correlated up to some distance."""

    labels = "HAC (Newey-West)", "HAC (Driscoll-Kraay)"
    units = "periods"


COVARIANCES: dict[str, Covariance] = {
    "HC1": HC1(),
    "HC3": HC3(),
    "CRV1": CRV1(),
    "CRV3": CRV3(),
    "HAC": HAC(),
}


class Grouping(NamedTuple):
    """Rows whose scores are summed in clusters (or not), and enter with a sign."""

    source: Source
    clustered: bool
    sign: float = 1.0
    kernel: Callable[[Floats], Floats] | None = None


@dataclass(frozen=True)
class Dependence:
    """Groupings whose variances add up, with the units and the nested rank of them all."""

    groupings: list[Grouping]
    units: int
    nested: int

    @classmethod
    def one_way(cls, source: Source, clustered: bool) -> "Dependence":
        """Take the source's clusters, or independent rows."""
        nested = source.fixed_effect_ranks(clustered)[0]
        return cls(
            [Grouping(source, clustered)], source.cluster_count * clustered, nested
        )

    @classmethod
    def two_way(cls, rows: Rows, first: Ints, second: Ints) -> "Dependence":
        """Add both clusterings and subtract their cells (Cameron, Gelbach and Miller 2011)."""
        cells = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
        coarser = min(first, second, key=np.max)
        if cells.max() == max(first.max(), second.max()):
            return cls.one_way(rows.regrouped(coarser), clustered=True)
        signed = (first, 1.0), (second, 1.0), (cells, -1.0)
        groupings = [
            Grouping(rows.regrouped(codes), True, sign) for codes, sign in signed
        ]
        return cls(
            groupings, int(coarser.max()) + 1, rows.rank_nested_in([first, second])
        )

    @classmethod
    def serial(cls, rows: Rows, times: Floats, maxlags: int) -> "Dependence":
        """Sum within each time, and weigh pairs of times by their distance."""
        periods, codes = np.unique(times, return_inverse=True)
        kernel = partial(_bartlett, periods, maxlags)
        return cls(
            [Grouping(rows.regrouped(codes), True, 1.0, kernel)], len(periods), 0
        )

    def counts(self, grouping: Grouping, nobs: int, own_ranks: bool) -> Counts:
        """Count for a small-sample factor: a hat matrix needs the grouping's own ranks."""
        ranks = (
            grouping.source.fixed_effect_ranks(grouping.clustered)
            if own_ranks
            else (self.nested, 0)
        )
        return Counts(nobs, self.units, *ranks)


def _bartlett(periods: Floats, maxlags: int, scores: Floats) -> Floats:
    """Add to each period's scores those of its neighbours, weighted."""
    smoothed = scores.copy()
    for step in range(1, len(periods)):
        weights = np.maximum(1 - (periods[step:] - periods[:-step]) / (maxlags + 1), 0)[
            :, None
        ]
        if not weights.any():
            break
        smoothed[step:] += weights * scores[:-step]
        smoothed[:-step] += weights * scores[step:]
    return smoothed


class Effect(NamedTuple):
    """What is kept of one target's fit.

    ``selected``, ``collinear`` and ``thin`` are positions in ``exog``. ``inflations`` has the
    small-sample factor of each grouping, and a variance under ``floor`` is rounding.
    """

    estimate: float
    selected: Ints
    collinear: Ints
    thin: Ints
    residual_share: float
    dense_share: float
    has_dense_part: bool
    adaptive_estimate: float
    adaptive_width: float
    df_resid: float
    inflations: list[float]
    floor: float


@dataclass(frozen=True)
class Effects:
    """Estimates with their covariance.

    ``n_effective`` says, by Kish's formula, how many rows, clusters or periods carry
    each one's weights, and ``overlap`` is as in `joint.wald`. ``psd_adjusted`` says that a
    two-way covariance had to be mended.
    """

    each: list[Effect]
    cov: Floats
    n_effective: Floats
    overlap: Floats
    psd_adjusted: bool


def estimate(
    fits: Iterable[LinearEstimator], covariance: Covariance, dependence: Dependence
) -> Effects:
    """Sum the products of all targets' scores. In memory, few fits are held at a time."""
    found: list[Effect] = []

    def summands() -> Iterator[ChunkFunction]:
        for fit in fits:
            found.append(_kept(fit, covariance, dependence))
            yield _summand(fit, covariance)

    functions = summands() if len(dependence.groupings) == 1 else list(summands())
    parts, crowding, overlaps = [], [], []
    for at, (source, clustered, sign, kernel) in enumerate(dependence.groupings):
        products, squares = source.products(
            functions, clustered, covariance.needs_hat, kernel
        )
        factors = np.sqrt([each.inflations[at] for each in found])
        scores = products[::2, ::2] * np.outer(factors, factors)
        parts.append(sign * (scores + scores.T) / 2)
        crowding.append(squares[1::2])
        overlaps.append(products[1::2, 1::2])
    cov, repaired = _repaired(parts)
    return Effects(
        found, cov, 1 / np.max(crowding, axis=0), np.max(overlaps, axis=0), repaired
    )


def _kept(
    fit: LinearEstimator, covariance: Covariance, dependence: Dependence
) -> Effect:
    problem = fit.target.outcome
    scaling, nobs = problem.scaling, problem.nobs
    counts = (
        dependence.counts(g, nobs, covariance.needs_hat) for g in dependence.groupings
    )
    return Effect(
        estimate=float(fit.weights @ fit.target.y),
        selected=scaling.penalized[fit.selected],
        collinear=scaling.collinear,
        thin=scaling.thin,
        residual_share=fit.target.free_share(fit.selected),
        dense_share=fit.dense_share,
        has_dense_part=len(problem.eigenvalues) > 0,
        adaptive_estimate=fit.adaptive_estimate,
        adaptive_width=fit.adaptive_width,
        df_resid=round(
            nobs - problem.unpenalized_rank - float(np.square(fit.hat_root).sum()), 6
        ),
        inflations=[covariance.inflation(fit, each) for each in counts],
        floor=1e-18 * problem.mean_square * (fit.weights @ fit.weights) / nobs,
    )


def _mapped(fit: LinearEstimator, with_hat: bool, rows: Floats) -> Floats:
    """Map rows to their residual, their weight, and a root of the columns' hat matrix."""
    problem = fit.target.outcome
    partialled = problem.scaling.partial_out(rows)
    basis = fit.target.basis_rows(partialled)
    residual = partialled[:, fit.target.response] - basis @ (
        fit.hat_root @ (fit.target.y @ fit.hat_root)
    )
    parts = [residual, basis @ fit.weights]
    if with_hat:
        parts += [
            free_hat(problem, rows),
            basis @ (fit.hat_root / np.sqrt(problem.nobs)),
        ]
    return np.column_stack(parts)


def _summand(fit: LinearEstimator, covariance: Covariance) -> ChunkFunction:
    """Return what gives each cluster's score, and its share of the squared weights."""
    problem = fit.target.outcome
    width, with_hat = len(problem.scaling.center), covariance.needs_hat
    mapping = partial(_mapped, fit, with_hat)
    columns = partial(_row_by_row, mapping, with_hat)
    if problem.nobs > 4 * width:  # The map is linear, and one matrix holds it all.
        columns = partial(_by_matrix, mapping(np.eye(width)), with_hat)
    return partial(_scores, columns, float(fit.weights @ fit.weights), problem.nobs)


def _row_by_row(
    mapping: Callable[[Floats], Floats], with_hat: bool, chunk: RowChunk
) -> tuple[Floats, Floats]:
    mapped = mapping(chunk.rows)
    residual = (
        left_out(chunk, mapped[:, 2:], mapped[:, 0]) if with_hat else mapped[:, 0]
    )
    return residual, mapped[:, 1]


def _by_matrix(
    matrix: Floats, with_hat: bool, chunk: RowChunk
) -> tuple[Floats, Floats]:
    residual, on_rows = (chunk.rows @ matrix[:, at] for at in (0, 1))
    if with_hat:
        residual = left_out_through(chunk, matrix[:, 2:], residual)
    return residual, on_rows


def _scores(
    columns: Callable[[RowChunk], tuple[Floats, Floats]],
    length: float,
    nobs: int,
    chunk: RowChunk,
) -> Floats:
    residual, on_rows = columns(chunk)
    return (
        chunk.cluster_sums(np.column_stack([residual, on_rows / length]), on_rows)
        / nobs
    )


def _repaired(parts: list[Floats]) -> tuple[Floats, bool]:
    """Add up the parts, and mend a two-way sum that is not positive semi-definite."""
    cov = np.sum(parts, axis=0)
    larger = np.max([part.diagonal() for part in parts], axis=0)
    if len(parts) == 1 or not larger.all():
        return cov, False
    units = np.sqrt(np.outer(larger, larger))
    values, vectors = np.linalg.eigh(cov / units)
    if values[0] > -1e-10:
        return cov, False
    cov = (vectors * np.maximum(values, 0)) @ vectors.T * units
    return cov + np.diag(np.maximum(larger - cov.diagonal(), 0)), True
