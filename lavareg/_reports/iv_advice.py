"""The advice that goes with a warning of weak instruments."""

import numpy as np

from lavareg._numerics.iv.problem import MOST_CONTROLS
from lavareg._records import IVRecord, SampleRecord
from lavareg._warnings import listing

# The covariances that an IV method has when the user names none.
_DEFAULT_COV_TYPES = ("jackknife", "hdm")


def use_lava(sample: SampleRecord, record: IVRecord) -> str:
    """Advise the lava method, with whatever else must change before it can run."""
    errors = record.errors
    changes = []
    if errors.cov_type not in _DEFAULT_COV_TYPES:
        changes.append("the default cov_type")
    if len(errors.clusters) > 1:
        changes.append("one-way clusters")
    if errors.clusters and np.isnan(record.robust_f):
        changes.append("clusters such that each instrument spans several")
    controls = len(sample.names) - len(record.instruments) - len(record.targets)
    rows = sample.nobs - sum(sample.fixed_effects.values())
    if controls > MOST_CONTROLS * rows:
        changes.append("at most half as many controls as rows")
    if not changes:
        return "use method='lava'"
    return f"use method='lava', with {listing(changes, len(changes))}"
