"""Cross-validated lava written on other lasso solvers, as well as we know how.

Each training fold gets one eigendecomposition of its smaller cross-product. The
lasso then runs on the transformed problem, which has at most min(n, p) rows, with
warm starts along the same grid that lavareg used.
"""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import lasso_path


def scikit_learn(design, target, lambda1s):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        # A precomputed Gram matrix is faster unless the design is wide.
        gram = bool(design.shape[1] < 1.5 * design.shape[0])
        alphas = lambda1s / (2 * len(target))
        return lasso_path(design, target, alphas=alphas, precompute=gram)[1].T


def adelie(design, target, lambda1s):
    import adelie

    state = adelie.grpnet(
        design,
        adelie.glm.gaussian(target),
        lmda_path=lambda1s / (2 * len(target)),
        intercept=False,
        early_exit=False,
        progress_bar=False,
    )
    return state.betas.toarray()


class Decomposition:
    def __init__(self, x, y):
        n, p = x.shape
        self.x_mean, self.y_mean = x.mean(axis=0), y.mean()
        x, y = x - self.x_mean, y - self.y_mean
        self.scale = np.sqrt(np.einsum("ij,ij->j", x, x) / n)
        self.scale[self.scale < 1e-12] = np.inf
        if n > p:
            values, vectors = np.linalg.eigh(
                x.T @ x / np.outer(self.scale, self.scale) / n
            )
        else:
            x /= self.scale * np.sqrt(n)
            values, vectors = np.linalg.eigh(x @ x.T)
        real = values > 1e-12 * values[-1]
        self.spectrum, vectors = values[real], vectors[:, real]
        if n > p:
            self.rows = (vectors * np.sqrt(self.spectrum)).T
            self.target = self.rows @ (y @ x / self.scale / n) / self.spectrum
        else:
            self.rows, self.target = (x.T @ vectors).T, y @ vectors / np.sqrt(n)

    def path(self, solver, lambda2, lambda1s, solved):
        root = np.sqrt(1 / (1 + self.spectrum / lambda2))
        design = np.asfortranarray(self.rows * root[:, None])
        sparse = solver(design, root * self.target, lambda1s)
        solved.append((self.rows, root**2, self.target, lambda1s, sparse))
        gaps = self.target - sparse @ self.rows.T
        return (sparse + gaps / (self.spectrum + lambda2) @ self.rows) / self.scale


def cross_validate(solver, y, x, labels, paths):
    """Return the errors, the chosen coefficients, and each path that was solved."""
    errors, solved = 0, []
    for fold in range(labels.max() + 1):
        test = labels == fold
        trained = Decomposition(x[~test, 1:], y[~test])
        params = np.vstack([trained.path(solver, *path, solved) for path in paths])
        held_x, held_y = x[test, 1:] - trained.x_mean, y[test] - trained.y_mean
        if len(held_y) > 2 * x.shape[1]:
            quadratic = (params @ (held_x.T @ held_x) * params).sum(axis=1)
            errors += quadratic - 2 * params @ (held_y @ held_x) + held_y @ held_y
        else:
            errors += np.square(held_y - params @ held_x.T).sum(axis=1)
    at, step = divmod(int(errors.argmin()), len(paths[0][1]))
    lambda2, lambda1s = paths[at]
    whole = Decomposition(x[:, 1:], y)
    params = whole.path(solver, lambda2, lambda1s[: step + 1], solved)[-1]
    return errors / len(y), params, solved


def violation(rows, shrinkage, target, lambda1s, sparse):
    """The largest breach of the optimality conditions, relative to lambda1."""
    gradient = 2 * (shrinkage * (target - sparse @ rows.T)) @ rows / lambda1s[:, None]
    breach = np.where(
        sparse != 0, np.abs(gradient - np.sign(sparse)), np.abs(gradient) - 1
    )
    return breach.max()
