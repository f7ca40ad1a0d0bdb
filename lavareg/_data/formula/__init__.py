"""Parse formulas, evaluate their factors, and build design matrices as patsy would."""
