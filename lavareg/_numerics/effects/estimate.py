"""From the targets' weights to their estimates and their joint covariance."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from lavareg._numerics.effects.covariance import Covariance
from lavareg._numerics.effects.dependence import Dependence
from lavareg._numerics.effects.target import Weighting
from lavareg._numerics.leave_out import free_hat, left_out, left_out_through
from lavareg._numerics.rows.source import Block, Summand
from lavareg._types import Floats, Ints


class Effect(NamedTuple):
    """What is kept of one target's fit.

    ``selected``, ``spent`` and ``thin`` are positions in ``exog``. ``inflations`` has the
    small-sample factor of each grouping, and a variance under ``floor`` is rounding.
    """

    estimate: float
    selected: Ints
    spent: Ints
    thin: Ints
    free_share: float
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

    ``effective_units`` says, by Kish's formula, how many rows, clusters or periods carry
    each one's weights, and ``overlap`` is as in `joint.wald`. ``repaired`` says that a
    two-way covariance had to be mended.
    """

    each: list[Effect]
    cov: Floats
    effective_units: Floats
    overlap: Floats
    repaired: bool


def estimate(
    fits: Iterable[Weighting], covariance: Covariance, dependence: Dependence
) -> Effects:
    """Sum the products of all targets' scores. In memory, few fits are held at a time."""
    found: list[Effect] = []

    def summands() -> Iterator[Summand]:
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


def _kept(fit: Weighting, covariance: Covariance, dependence: Dependence) -> Effect:
    problem = fit.target.outcome
    scaling, nobs = problem.scaling, problem.nobs
    counts = (
        dependence.counts(g, nobs, covariance.needs_hat) for g in dependence.groupings
    )
    return Effect(
        estimate=float(fit.weights @ fit.target.y),
        selected=scaling.kept[fit.selected],
        spent=scaling.spent,
        thin=scaling.thin,
        free_share=fit.target.free_share(fit.selected),
        dense_share=fit.dense_share,
        has_dense_part=len(problem.spectrum) > 0,
        adaptive_estimate=fit.adaptive_estimate,
        adaptive_width=fit.adaptive_width,
        df_resid=round(nobs - problem.rank - float(np.square(fit.hat_root).sum()), 6),
        inflations=[covariance.inflation(fit, each) for each in counts],
        floor=1e-18 * problem.total * (fit.weights @ fit.weights) / nobs,
    )


def _mapped(fit: Weighting, with_hat: bool, rows: Floats) -> Floats:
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


def _summand(fit: Weighting, covariance: Covariance) -> Summand:
    """Return what gives each cluster's score, and its share of the squared weights."""
    problem = fit.target.outcome
    width, with_hat = len(problem.scaling.origin), covariance.needs_hat
    mapping = partial(_mapped, fit, with_hat)
    columns = partial(_row_by_row, mapping, with_hat)
    if problem.nobs > 4 * width:  # The map is linear, and one matrix holds it all.
        columns = partial(_by_matrix, mapping(np.eye(width)), with_hat)
    return partial(_scores, columns, float(fit.weights @ fit.weights), problem.nobs)


def _row_by_row(
    mapping: Callable[[Floats], Floats], with_hat: bool, block: Block
) -> tuple[Floats, Floats]:
    mapped = mapping(block.rows)
    residual = (
        left_out(block, mapped[:, 2:], mapped[:, 0]) if with_hat else mapped[:, 0]
    )
    return residual, mapped[:, 1]


def _by_matrix(matrix: Floats, with_hat: bool, block: Block) -> tuple[Floats, Floats]:
    residual, on_rows = (block.rows @ matrix[:, at] for at in (0, 1))
    if with_hat:
        residual = left_out_through(block, matrix[:, 2:], residual)
    return residual, on_rows


def _scores(
    columns: Callable[[Block], tuple[Floats, Floats]],
    length: float,
    nobs: int,
    block: Block,
) -> Floats:
    residual, on_rows = columns(block)
    return block.scores(np.column_stack([residual, on_rows / length]), on_rows) / nobs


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
