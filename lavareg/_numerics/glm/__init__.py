"""Logit and Poisson lava, by iteratively reweighted least squares (IRLS).

The coefficients minimise ``deviance / n + lambda2 * |beta|**2 + lambda1 * |delta|_1``. At
the linear predictor eta, with mean mu and variance v, the deviance is approximated by
weighted least squares of the *working response* ``eta + (y - mu) / v``, with weights v.
That *working problem* is a linear lava fit. The extension of lava to these models is ours.
"""
