"""What each ``cov_type`` means: its units, residuals, small-sample factor and labels.

An estimate ``a'y`` has the score ``S_g = sum(a_i e_i)`` over the rows i of each unit g, and
several have the covariance ``c * S'S``. All the types are standard.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple


class Counts(NamedTuple):
    """The counts on which a small-sample factor can depend.

    Attributes
    ----------
    nobs, units
        The rows n, and the clusters or periods G. Independent rows are n units.
    df_resid
        n less the unpenalised rank, in which fixed effects nested in clusters count as one.
    df_fit, selected
        The effective degrees of freedom of the penalised columns, and how many are selected.
    nested_rank, omitted_rank
        For leave-out residuals, the ranks of the fixed effects that their leverages lack: those
        nested in the clusters, and those that were too costly to compute.
    """

    nobs: int
    units: int
    df_resid: int
    df_fit: float
    selected: int
    nested_rank: int
    omitted_rank: int


@dataclass(frozen=True)
class CovarianceType:
    """Ordinary residuals, with Stata's small-sample factor. Other types override that.

    Attributes
    ----------
    within
        The units within which scores are summed. ``"any clusters"`` means the model's
        clusters, or its rows if it has none.
    is_choice
        Whether users can ask for it by name. The others are the defaults of methods.
    labels
        What results call it: with normal tests, and with Student's t.
    description
        What a summary says of the standard errors, besides that they are robust.
    leaves_out
        Whether a row's residual is from a fit without its unit.
    """

    within: Literal["rows", "clusters", "any clusters", "periods"]
    is_choice: bool = True
    labels: ClassVar[tuple[str, str]] = ("robust (HC1)", "cluster (CRV1)")
    description: ClassVar[str] = ""
    leaves_out: ClassVar[bool] = False

    def factor(self, counts: Counts) -> float:
        """Return ``c = G / (G - 1) * (n - 1) / (n - k)``, for k degrees of freedom in all."""
        of_units = counts.units / (counts.units - 1)
        return of_units * (counts.nobs - 1) / (counts.df_resid - counts.df_fit)


class Jackknife(CovarianceType):
    """Residuals that leave out each row or cluster (MacKinnon and White 1985)."""

    labels = ("robust (HC3)", "cluster (CRV3)")
    description = "jackknife estimates"
    leaves_out = True

    def factor(self, counts: Counts) -> float:
        """Return 1, unless the leverages of some fixed effects were too costly to compute."""
        free = counts.nobs - counts.nested_rank
        return free / (free - counts.omitted_rank)


class NeweyWest(CovarianceType):
    """Scores by period, with Bartlett's weights between them."""

    labels = ("HAC (Newey-West)", "HAC (Driscoll-Kraay)")


class Hdm(CovarianceType):
    """The errors of R's hdm, after a selection of controls."""

    labels = ("robust", "cluster")

    def factor(self, counts: Counts) -> float:
        """Return ``c = n / (n - k)``, where k counts the selected columns too."""
        return counts.nobs / (counts.df_resid - counts.selected)


class ManyInstruments(CovarianceType):
    """The errors of the jackknife IV estimator, which computes them itself."""

    labels = ("robust (many IV)", "cluster (many IV)")
    description = "valid with many instruments"


COVARIANCE_TYPES = {
    "HC1": CovarianceType("rows"),
    "HC3": Jackknife("rows"),
    "CRV1": CovarianceType("clusters"),
    "CRV3": Jackknife("clusters"),
    "HAC": NeweyWest("periods"),
    "jackknife": Jackknife("any clusters", is_choice=False),
    "hdm": Hdm("any clusters", is_choice=False),
    "many IV": ManyInstruments("any clusters", is_choice=False),
}
