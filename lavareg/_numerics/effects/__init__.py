"""The effect of one regressor, the target d, with all other columns as controls.

Every estimate is a weighted sum of outcomes, ``a'y``, and is made in three independent steps,
which `estimation.estimate_effects` runs in order:

1. `estimand`: which linear function of the coefficients is wanted.
2. `weights`: the method, which gives the weights a and a fit for the residuals e.
3. `covariance`: how the scores ``a_i e_i`` combine over rows, clusters or periods.

Intervals and tests (`inference`) then need only the estimates, their covariance and its df.
"""
