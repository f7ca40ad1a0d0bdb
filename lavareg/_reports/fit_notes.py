"""The notes under the summary of a fit."""

from dataclasses import replace

from lavareg._records import FitRecord, GLMRecord, SampleRecord
from lavareg._reports import notes

_SIGMA_SOURCES = {
    "reml": "Sigma is estimated by restricted likelihood (REML).",
    "lasso": "Sigma is estimated by the iterated lasso.",
    "given": "Sigma was given.",
    "residuals": "Sigma is the residual standard deviation.",
}


def essential_notes(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """List the notes that a reader must act on: doubts, and all that was dropped."""
    # The head of the summary has these facts, which leaves the note on dropped rows.
    only_rows = replace(sample, family=None, offsets={}, weights=None, fixed_effects={})
    return [
        *_doubts(sample, fit),
        *_grid_edges(fit),
        *notes.about_sample(only_rows),
        *_columns_left_out(sample, fit),
    ]


def all_notes(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """List the essential notes, and those that explain the numbers and describe the sample."""
    return [
        *_doubts(sample, fit),
        *_about_coefficients(sample, fit),
        *_about_sure(sample, fit),
        *_about_interactions(sample, fit),
        *_about_score(sample, fit),
        *_grid_edges(fit),
        *notes.about_sample(sample),
        *_columns_left_out(sample, fit),
    ]


def about_loo_rsquared(sample: SampleRecord) -> str:
    """Return the note that defines the leave-one-out R-squared."""
    unit = "row" if sample.groups is None else "cluster"
    return (
        f"The leave-one-out R-squared predicts each {unit} from the others. It is a little "
        "optimistic, as the penalties and the active terms are held fixed."
    )


def _doubts(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """List what puts the fit in doubt. Each was a warning when it was fitted."""
    found = []
    if isinstance(fit, GLMRecord):
        found += notes.about_glm(sample, fit.converged, fit.fixed_effects_separate)
    elif not fit.converged:
        found.append(notes.not_converged(fit.kkt_violation))
    if fit.exact:
        found.append(notes.exact_fit())
    if fit.score == "cluster" and sample.groups is not None:
        found += notes.few_clusters({sample.groups: sample.group_count})
    return found


def _grid_edges(fit: FitRecord) -> list[str]:
    """Return a note for each penalty that was chosen at an end of its grid."""
    return [
        f"{name} is the {end} value of its grid, so a better one may lie beyond. Pass "
        f"a wider grid as {name}=."
        for name, end in fit.edges
    ]


def _columns_left_out(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """Return the notes that count and name the collinear and the thin columns."""
    found = []
    if len(fit.collinear):
        found.append(
            notes.collinear_columns(sample, fit.collinear, fit.is_model_average)
        )
    if len(fit.thin):
        found.append(notes.thin_columns(sample, fit.thin))
    return found


def _about_coefficients(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """Return the notes that explain the table of coefficients and the penalties' scale."""
    no_errors = (
        "There are no standard errors or p-values, because penalised coefficients are "
        "biased by design. For inference on a regressor, use model.fit_effects()."
    )
    scale = "standardised" if sample.standardize else "unscaled"
    units = f"coef = sparse + dense, in the data's units; penalties apply to {scale} columns."
    if sample.family is None:
        units += f" {_SIGMA_SOURCES[fit.sigma_source]}"
    found = [no_errors, units]
    if sample.has_penalty_factor:
        found.append("Each column's penalties are multiplied as penalty_factor says.")
    if fit.is_model_average:
        found.append(
            "Coefficients and df are averages over many fits, and the penalties are those of "
            "the heaviest. Inclusion is the weight of the fits in which a term is active."
        )
    return found


def _about_sure(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """Return a note if the fit has no SURE, or if tuning makes it optimistic."""
    if fit.is_model_average:
        unit = "row" if sample.groups is None else "cluster"
        return [
            f"An average has no SURE. Its error is from leaving out each {unit}, and is a "
            "little optimistic, as the weights were chosen on these data."
        ]
    if fit.refit is not None:
        return [
            "The refit is not continuous in the outcome, so it has no SURE, and its df "
            "takes the active terms as given."
        ]
    was_tuned = len(fit.fixed) < 2
    if was_tuned:
        return ["SURE is optimistic, as the penalties were chosen on these data."]
    return []


def _about_interactions(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """Return the notes on how interactions are penalised and predicted, if there are any."""
    if not sample.has_interactions:
        return []
    if fit.is_model_average:
        return [
            "Interactions were penalised net of their margins, whose coefficients make up "
            "for that. predict() holds them to their training range unless bounded=False."
        ]
    if fit.clips_by_default:
        return [
            "predict() holds interactions to their training range unless bounded=False."
        ]
    if sample.family is None:
        return ["With interactions, fit('average') usually predicts better."]
    return []


def _about_score(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """Return a note on a single linear fit whose errors may be clustered or unequal."""
    is_single_linear_fit = sample.family is None and not fit.is_model_average
    assumes_iid = sample.groups is None and fit.score == "iid"
    if assumes_iid or not is_single_linear_fit:
        return []
    score = f"{fit.score} score"
    if sample.groups:
        score += f" ({sample.group_count:,} groups of {sample.groups})"
    return [
        f"The plug-in penalty uses the {score}. SURE and REML assume independent errors of "
        "equal variance; grouped cross-validation (method='cv' with groups) does not."
    ]
