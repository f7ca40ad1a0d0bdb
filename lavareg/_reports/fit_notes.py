"""The notes under the summary of a fit."""

from lavareg._records import FitRecord, GLMRecord, SampleRecord
from lavareg._reports.notes import (
    about_glm,
    about_sample,
    collinear_columns,
    exact_fit,
    not_converged,
    thin_columns,
)

_SIGMA_SOURCES = {
    "reml": "Sigma is estimated by restricted likelihood (REML).",
    "lasso": "Sigma is estimated by the iterated lasso.",
    "given": "Sigma was given.",
    "residuals": "Sigma is the residual standard deviation.",
}


def _about_average(sample: SampleRecord) -> list[str]:
    """Return the notes that explain the summary of an average of fits."""
    unit = "row" if sample.groups is None else "cluster"
    notes = [
        "Coefficients and df are averages over many fits, and the penalties are those of "
        "the heaviest. Inclusion is the weight of the fits in which a term is active.",
        f"An average has no SURE. Its error is from leaving out each {unit}, and is a "
        "little optimistic, as the weights were chosen on these data.",
    ]
    if sample.has_interactions:
        notes.append(
            "Interactions were penalised net of their margins, whose coefficients make up "
            "for that. predict() holds them to their training range unless bounded=False."
        )
    return notes


def about_fit(sample: SampleRecord, fit: FitRecord) -> list[str]:
    """List the notes under a lava summary."""
    notes = [not_converged(fit.kkt_violation)] * (not fit.converged)
    if isinstance(fit, GLMRecord):
        notes = about_glm(sample, fit.converged, fit.fixed_effects_separate)
    notes += [exact_fit()] * fit.exact
    notes.append(
        "There are no standard errors or p-values, because penalised coefficients are "
        "biased by design. For inference on a regressor, use model.fit_effects()."
    )
    scale = "standardised" if sample.standardize else "unscaled"
    notes.append(
        f"coef = sparse + dense, in the data's units; penalties apply to {scale} "
        "columns." + f" {_SIGMA_SOURCES[fit.sigma_source]}" * (sample.family is None)
    )
    if sample.has_penalty_factor:
        notes.append("Each column's penalties are multiplied as penalty_factor says.")
    if fit.is_model_average:
        notes += _about_average(sample)
    elif fit.refit is not None:
        notes.append(
            "The refit is not continuous in the outcome, so it has no SURE, and its df "
            "takes the active terms as given."
        )
    elif len(fit.fixed) < 2:
        notes.append("SURE is optimistic, as the penalties were chosen on these data.")
    if sample.has_interactions and fit.clips_by_default and not fit.is_model_average:
        notes.append(
            "predict() holds interactions to their training range unless bounded=False."
        )
    plain = sample.family is None and not fit.is_model_average
    if sample.has_interactions and plain:
        notes.append("With interactions, fit('average') usually predicts better.")
    if plain and (sample.groups is not None or fit.score != "iid"):
        groups = f" ({sample.group_count:,} groups of {sample.groups})" * bool(
            sample.groups
        )
        notes.append(
            f"The plug-in penalty uses the {fit.score} score{groups}. SURE and REML assume "
            "independent errors of equal variance; grouped cross-validation (method='cv' "
            "with groups) does not."
        )
    notes += [
        f"{name} is the {end} value of its grid, so a better one may lie beyond. Pass "
        f"a wider grid as {name}=."
        for name, end in fit.edges
    ]
    notes += about_sample(sample)
    if len(fit.collinear):
        notes.append(collinear_columns(sample, fit.collinear, fit.is_model_average))
    if len(fit.thin):
        notes.append(thin_columns(sample, fit.thin))
    return notes
