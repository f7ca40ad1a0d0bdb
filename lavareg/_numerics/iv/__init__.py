"""Instrumental variables, for one endogenous regressor d.

Every method builds one instrument w, and estimates ``w'y / w'd``. `estimators` chooses w,
`first_stage` and `jackknife` build it from many instruments, and `ratio` does the inference.
"""
