"""Lava as scikit-learn estimators. Needs the ``sklearn`` extra."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.special import expit

from lavareg import _checks
from lavareg._checks import require
from lavareg._data.from_arrays import NamedSparse, column_dtypes, is_kept_sparse
from lavareg._data.tables.columns import narrow_type
from lavareg._data.tables.foreign import to_pandas
from lavareg._model.fitting import DEFAULT_FOLDS, tuning_method
from lavareg._model.glm import LavaGLM
from lavareg._model.linear import LavaRegression
from lavareg._records import CROSS_VALIDATED
from lavareg._types import Floats

require("sklearn", "sklearn", "LavaRegressor")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["LavaClassifier", "LavaRegressor"]


class _Lava(BaseEstimator):
    """What both estimators share: features and arguments, passed on to a model."""

    penalty_factor: Any = None  # For pickles from before it was an argument.
    # Routers send groups here only if the splitter asks, or the user does.
    __metadata_request__fit: ClassVar = {"groups": False}

    def _fit(
        self,
        build: Callable[..., Any],
        X: Any,  # noqa: N803
        features: Any,
        outcome: Floats,
        sample_weight: ArrayLike | None,
        groups: ArrayLike | None,
        **options: Any,
    ) -> Self:
        """Build the model, fit it, and set the fitted attributes.

        ``build`` makes the model. ``X`` is the user's input, and ``features`` the same as
        checked floats. ``options`` go to the model's ``fit``.
        """
        count = features.shape[1]
        if hasattr(self, "feature_names_in_"):
            names = list(self.feature_names_in_)
        else:
            names = [f"x{at}" for at in range(count)]
        unpenalized = _unpenalized_names(self.unpenalized, names)
        fit_intercept = _checks.flag("fit_intercept", self.fit_intercept)
        exog = _design(features, names, _given_dtypes(X, count), fit_intercept)
        weights = None if sample_weight is None else np.asarray(sample_weight)
        if weights is not None and weights.ndim == 0:
            weights = np.full(len(outcome), weights)

        method = tuning_method(self.method, for_glm=build is not LavaRegression)
        cv = self.cv
        if cv is None or method not in CROSS_VALIDATED:
            cv = DEFAULT_FOLDS
        is_splitter = hasattr(cv, "split") and not isinstance(cv, str)
        if isinstance(cv, pd.Series | pd.DataFrame):
            cv = cv.to_numpy()
        elif is_splitter and groups is not None:
            cv = list(cv.split(features, outcome, groups))
            groups = None  # They were meant for the splitter, not as clusters.
        factors = self.penalty_factor
        if isinstance(factors, Mapping):
            factors = {_feature(item, names): value for item, value in factors.items()}
        model = build(
            outcome,
            exog,
            unpenalized=unpenalized,
            weights=weights,
            groups=None if groups is None else np.asarray(groups),
            standardize=self.standardize,
            drop_thin=self.drop_thin,
            penalty_factor=factors,
        )
        results = model.fit(
            self.method,
            lambda1=self.lambda1,
            lambda2=self.lambda2,
            c=self.c,
            alpha=self.alpha,
            cv=cv,
            seed=self.seed,
            progress=False,
            **options,
        )
        results.remove_data()
        self.results_ = results
        # The features are the last columns, after any constant.
        self.coef_ = np.array(results.params)[-count:]
        self.sparse_coef_ = np.array(results.sparse_params)[-count:]
        self.dense_coef_ = np.array(results.dense_params)[-count:]
        self.intercept_ = float(results.params.iloc[0]) if self.fit_intercept else 0.0
        self.lambda1_ = results.lambda1
        self.lambda2_ = results.lambda2
        return self

    def _linear(self, given: Any) -> Floats:
        """Return the linear predictor of the given features, after checking them."""
        check_is_fitted(self)
        features = validate_data(
            self, given, accept_sparse="csr", dtype=float, reset=False
        )
        return features @ self.coef_.ravel() + self.intercept_

    def get_metadata_routing(self) -> Any:
        """Ask for ``groups`` on behalf of the splitter, as ``LassoCV`` does.

        Examples
        --------
        >>> from lavareg.sklearn import LavaRegressor
        >>> from sklearn.model_selection import GroupKFold
        >>> routing = LavaRegressor(method="cv", cv=GroupKFold(3)).get_metadata_routing()
        >>> routing.consumes("fit", ["groups"])
        {'groups'}
        """
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        if hasattr(self.cv, "get_metadata_routing"):
            mapping = MethodMapping().add(caller="fit", callee="split")
            router.add(splitter=self.cv, method_mapping=mapping)
        return router

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LavaRegressor(RegressorMixin, _Lava):
    """Lava regression for pipelines, grid searches and DoubleML.

    Parameters
    ----------
    method, lambda1, lambda2, refit, sigma, c, alpha, cv, seed
        As in `lavareg.LavaRegression.fit`. ``alpha`` is the plug-in rule's tail
        probability, not a penalty as in scikit-learn's ``Lasso``. Methods that do not
        cross-validate ignore ``cv``, so that a grid search can vary the method.
    fit_intercept : bool, default True
        Add an unpenalised constant.
    unpenalized : sequence of int or str, optional
        Positions or names of features to leave without a penalty.
    standardize, drop_thin : bool, default True
        As in `lavareg.LavaRegression`.
    penalty_factor : dict or array_like, optional
        As there, for the features.

    Attributes
    ----------
    coef_, sparse_coef_, dense_coef_ : ndarray
        The coefficients and their two parts.
    intercept_ : float
    lambda1_, lambda2_ : float
        The penalties used.
    results_ : LavaResults
        The fit without its rows, for ``summary()`` and ``tuning``.
    n_features_in_ : int
    feature_names_in_ : ndarray
        Set when the features have names.

    Examples
    --------
    >>> from lavareg.sklearn import LavaRegressor
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True)
    >>> print(round(LavaRegressor().fit(X[:300], y[:300]).score(X[300:], y[300:]), 1))
    0.5
    """

    def __init__(
        self,
        method: str = "plugin",
        *,
        lambda1: ArrayLike | None = None,
        lambda2: ArrayLike | None = None,
        refit: str | None = None,
        sigma: float | str | None = None,
        c: float = 1.1,
        alpha: float = 0.05,
        cv: Any = 5,
        seed: int | np.random.Generator = 0,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        penalty_factor: Any = None,
    ) -> None:
        self.method = method
        self.lambda1 = lambda1
        self.lambda2 = lambda2
        self.refit = refit
        self.sigma = sigma
        self.c = c
        self.alpha = alpha
        self.cv = cv
        self.seed = seed
        self.fit_intercept = fit_intercept
        self.unpenalized = unpenalized
        self.standardize = standardize
        self.drop_thin = drop_thin
        self.penalty_factor = penalty_factor

    def fit(
        self,
        X: Any,  # noqa: N803
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit lava.

        Parameters
        ----------
        X, y : array_like
            The features and the outcome. As everywhere in scikit-learn, rows are
            matched by position.
        sample_weight : array_like, optional
            Analytic weights. They equal repeated rows at fixed penalties, but do
            not add to the sample size on which tuning depends.
        groups : array_like, optional
            Labels for the splitter in `cv` if there is one, and else clusters.

        Returns
        -------
        LavaRegressor

        Examples
        --------
        >>> from lavareg.sklearn import LavaRegressor
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> print(round(LavaRegressor().fit(X, y).intercept_, 1))
        152.1
        """
        features, outcome = validate_data(
            self,
            X,
            y,
            accept_sparse="csr",
            dtype=float,
            y_numeric=True,
            ensure_min_samples=2,
        )
        options = {"refit": self.refit, "sigma": self.sigma}
        return self._fit(
            LavaRegression, X, features, outcome, sample_weight, groups, **options
        )

    def predict(self, X: Any) -> Floats:  # noqa: N803
        """Predict the outcome.

        Parameters
        ----------
        X : array_like
            The features, in the order of fitting.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from lavareg.sklearn import LavaRegressor
        >>> from sklearn.datasets import load_diabetes
        >>> X, y = load_diabetes(return_X_y=True)
        >>> LavaRegressor().fit(X, y).predict(X[:2]).round(-1)
        array([200.,  70.])
        """
        return self._linear(X)


class LavaClassifier(ClassifierMixin, _Lava):
    """Logit lava for two classes, in pipelines and as DoubleML's propensity learner.

    Parameters
    ----------
    method, lambda1, lambda2, c, alpha, cv, seed
        As in `lavareg.LavaGLM.fit`. Methods that do not cross-validate ignore ``cv``.
    fit_intercept, unpenalized, standardize, drop_thin, penalty_factor
        As in `LavaRegressor`.

    Attributes
    ----------
    classes_ : ndarray
        The two classes. The second is the event.
    coef_, sparse_coef_, dense_coef_, intercept_ : ndarray
        With a first axis of length one, as in scikit-learn's ``LogisticRegression``.
    lambda1_, lambda2_, results_, n_features_in_, feature_names_in_
        As in `LavaRegressor`.

    Examples
    --------
    >>> from lavareg.sklearn import LavaClassifier
    >>> from statsmodels.datasets import spector
    >>> data = spector.load_pandas()
    >>> logit = LavaClassifier().fit(data.exog, data.endog)
    >>> print(round(logit.score(data.exog, data.endog), 1))
    0.8
    """

    def __init__(
        self,
        method: str = "sure",
        *,
        lambda1: ArrayLike | None = None,
        lambda2: ArrayLike | None = None,
        c: float = 1.1,
        alpha: float = 0.05,
        cv: Any = 5,
        seed: int | np.random.Generator = 0,
        fit_intercept: bool = True,
        unpenalized: Any = None,
        standardize: bool = True,
        drop_thin: bool = True,
        penalty_factor: Any = None,
    ) -> None:
        self.method = method
        self.lambda1 = lambda1
        self.lambda2 = lambda2
        self.c = c
        self.alpha = alpha
        self.cv = cv
        self.seed = seed
        self.fit_intercept = fit_intercept
        self.unpenalized = unpenalized
        self.standardize = standardize
        self.drop_thin = drop_thin
        self.penalty_factor = penalty_factor

    def fit(
        self,
        X: Any,  # noqa: N803
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Fit the logit.

        Parameters
        ----------
        X, y, sample_weight, groups
            As in `LavaRegressor.fit`.

        Returns
        -------
        LavaClassifier

        Examples
        --------
        >>> from lavareg.sklearn import LavaClassifier
        >>> from statsmodels.datasets import spector
        >>> data = spector.load_pandas()
        >>> LavaClassifier().fit(data.exog, data.endog).classes_
        array([0., 1.])
        """
        features, labels = validate_data(
            self, X, y, accept_sparse="csr", dtype=float, ensure_min_samples=2
        )
        check_classification_targets(labels)
        classes, events = np.unique(labels, return_inverse=True)
        if len(classes) != 2:
            noun = "classes" if len(classes) > 1 else "class"
            raise ValueError(
                f"Only binary classification is supported. y has {len(classes)} "
                f"{noun}: pass two, or use OneVsRestClassifier."
            )
        self._fit(
            partial(LavaGLM, family="binomial"),
            X,
            features,
            events,
            sample_weight,
            groups,
        )
        self.classes_ = classes
        # scikit-learn's classifiers have a first axis for the classes.
        for name in "coef_", "sparse_coef_", "dense_coef_", "intercept_":
            setattr(self, name, np.array([getattr(self, name)]))
        return self

    def decision_function(self, X: Any) -> Floats:  # noqa: N803
        """Predict the log odds of the second class.

        Parameters
        ----------
        X : array_like
            The features, in the order of fitting.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from lavareg.sklearn import LavaClassifier
        >>> from statsmodels.datasets import spector
        >>> data = spector.load_pandas()
        >>> logit = LavaClassifier().fit(data.exog, data.endog)
        >>> logit.decision_function(data.exog.head(2)).round()
        array([-2., -2.])
        """
        return self._linear(X)

    def predict_proba(self, X: Any) -> Floats:  # noqa: N803
        """Predict each class's probability, in the order of `classes_`.

        Parameters
        ----------
        X : array_like
            The features, in the order of fitting.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from lavareg.sklearn import LavaClassifier
        >>> from statsmodels.datasets import spector
        >>> data = spector.load_pandas()
        >>> logit = LavaClassifier().fit(data.exog, data.endog)
        >>> logit.predict_proba(data.exog.head(1)).round(1)
        array([[0.9, 0.1]])
        """
        log_odds = self._linear(X)
        return expit(np.column_stack([-log_odds, log_odds]))

    def predict(self, X: Any) -> Any:  # noqa: N803
        """Predict the likelier class.

        Parameters
        ----------
        X : array_like
            The features, in the order of fitting.

        Returns
        -------
        ndarray

        Examples
        --------
        >>> from lavareg.sklearn import LavaClassifier
        >>> from statsmodels.datasets import spector
        >>> data = spector.load_pandas()
        >>> logit = LavaClassifier().fit(data.exog, data.endog)
        >>> logit.predict(data.exog.head(5))
        array([0., 0., 0., 0., 0.])
        """
        is_event = self._linear(X) > 0
        return self.classes_[is_event.astype(int)]

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags


def _design(
    features: Any, names: list[str], dtypes: list[Any], fit_intercept: bool
) -> NamedSparse | pd.DataFrame:
    """Return the features as a named design, led by a constant if ``fit_intercept``.

    ``dtypes`` are the features' own, before scikit-learn widened them.
    """
    constant = "const_" if "const" in names else "const"
    if is_kept_sparse(features):
        added = [constant] if fit_intercept else []
        ones = sparse.csr_array(np.ones((features.shape[0], len(added))))
        added_dtypes = [ones.dtype for _ in added]
        matrix = sparse.hstack([ones, features])
        return NamedSparse(matrix, [*added, *names], added_dtypes + dtypes)
    exog = pd.DataFrame(to_pandas(features), columns=names, copy=False)
    exog = _in_own_precision(exog, dtypes)
    if fit_intercept:
        exog.insert(0, constant, 1.0)
    return exog


def _unpenalized_names(given: Any, names: list[str]) -> list[Any]:
    """Return the names of the unpenalised features, given none, one or several of them.

    A position counts the user's features, not the constant that may be put before them.
    """
    if given is None:
        return []
    items = np.atleast_1d(np.array(given, object))
    return np.array([_feature(item, names) for item in items], object).tolist()


def _feature(item: Any, names: list[str]) -> Any:
    """Return the name of the feature at a position. Anything but an integer is kept."""
    if not isinstance(item, int | np.integer) or isinstance(item, bool):
        return item
    if not -len(names) <= item < len(names):
        raise ValueError(
            f"There is no position {item}, as there are {len(names)} features. "
            f"Use 0 to {len(names) - 1}."
        )
    return names[item]


def _given_dtypes(given: Any, count: int) -> list[Any]:
    """Return each feature's dtype before scikit-learn widened it."""
    is_table = hasattr(given, "columns")
    return column_dtypes(to_pandas(given) if is_table else given, count)


def _in_own_precision(exog: pd.DataFrame, dtypes: list[Any]) -> pd.DataFrame:
    """Undo the widening of 32-bit features, whose precision the model must know."""
    kinds = dict(zip(exog.columns, map(narrow_type, dtypes), strict=True))
    narrow = {name: kind for name, kind in kinds.items() if kind is not None}
    distinct = set(narrow.values())
    if len(narrow) == len(kinds) and len(distinct) == 1:
        return exog.astype(distinct.pop())  # Much faster than column by column.
    return exog.astype(narrow) if narrow else exog
