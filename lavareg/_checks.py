"""Checks of single arguments, each with an error that names the argument."""

import importlib
import inspect
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from types import ModuleType
from typing import Any

import numpy as np

from lavareg._types import Floats
from lavareg._warnings import nearest

MAX_DRAWS = 1_000_000
# Keeps rounding from lifting a whole number, such as 1 / 0.05, to the next one.
_ROUNDING = 1e-9
# Hints for keywords that statsmodels, Stata or fixest have, and a call of lavareg's does not.
_HINTS = {
    "L1_wt": " The penalties are lambda1 and lambda2.",
    "cov_type": " It belongs to fit_effects(), or to the fit() of lava_iv.",
    "cov_kwds": " Clusters are the model's groups=, and HAC takes time= and maxlags=.",
    **dict.fromkeys(
        ["cluster", "clusters", "cluster_var", "groups"],
        " Clusters belong to the model: build it with groups=, as in lava(formula, data, "
        "groups='state').",
    ),
    **dict.fromkeys(
        ["vcov", "vce", "robust"],
        " Standard errors are robust, and clustered by the model's groups=. cov_type= chooses "
        "their kind.",
    ),
    "freq_weights": " Frequency weights are not supported: weights= are analytic, and would "
    "give other standard errors. Repeat the rows, with data.loc[data.index.repeat(counts)].",
    "var_weights": " Pass them as weights=, which are analytic.",
    "family": " For a logit or Poisson model, use lava_glm().",
    "hasconst": " The constant is found without it.",
}


def refuse_unknown(
    function: Callable[..., Any], name: str, unknown: dict[str, Any]
) -> None:
    """Raise TypeError if there are ``unknown`` keywords, suggesting one of the function's."""
    if not unknown:
        return
    parameters = inspect.signature(function).parameters.values()
    known = [each.name for each in parameters if each.kind != each.VAR_KEYWORD]
    keyword = next(iter(unknown))
    hint = _HINTS.get(keyword) or nearest(keyword, known)
    if not hint:
        hint = f" It takes {', '.join(known)}."
    raise TypeError(f"{name}() got an unexpected keyword argument {keyword!r}.{hint}")


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    """Return the value, and raise ValueError unless it is one of the options."""
    if isinstance(value, str | None) and value in options:
        return value
    listed = ", ".join(map(repr, options))
    raise ValueError(f"{name} must be one of {listed}, but got {value!r}.")


def flag(name: str, value: Any) -> bool:
    """Return True or False as a bool, and raise TypeError for anything else, even 0 or 1."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, but got {value!r}.")
    return bool(value)


def truth(name: str, value: Any) -> bool:
    """Return a bool for True, False, 0, 1 or None, and raise TypeError for anything else."""
    is_bit = value is None or (isinstance(value, Integral) and value in (0, 1))
    return bool(value) if is_bit else flag(name, value)


def optional_text(name: str, value: Any) -> None:
    """Raise unless a value is text or None."""
    if not isinstance(value, str | None):
        raise TypeError(
            f"{name} must be text, but got {value!r}. Pass other arguments by name."
        )


def positive(name: str, value: Any, below: float = np.inf) -> float:
    """Return the value as a float. Raise ValueError unless ``0 < value < below``."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if is_number and 0 < float(value) < below:
        return float(value)
    wanted = "a positive number" if np.isinf(below) else f"between 0 and {below:g}"
    raise ValueError(f"{name} must be {wanted}, but got {value!r}.")


def whole(name: str, value: Any, least: int, most: float = np.inf) -> int:
    """Return the value as an int. Raise ValueError unless it is one in [least, most]."""
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(
            f"{name} must be an integer of at least {least}, but got {value!r}."
        )
    if int(value) > most:
        raise ValueError(f"{name} can be at most {most:,}, but got {value:,}.")
    return int(value)


def seed_of(seed: Any) -> int:
    """Return an integer seed, drawing one if a generator was passed."""
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    return whole("seed (unless it is a numpy Generator)", seed, 0)


def simulation_draws(draws: Any, alpha: float) -> int:
    """Return ``draws`` as an int, checked to lie between ``1 / alpha`` and a million."""
    least = int(np.ceil(1 / alpha - _ROUNDING))
    return whole(f"draws (for alpha={alpha:g})", draws, least, MAX_DRAWS)


def finite(name: str, value: Any) -> Floats:
    """Return numbers of any shape as floats, and raise ValueError for NaN, inf or text."""
    values = np.asarray(value)
    if values.dtype.kind not in "biuf" or not np.isfinite(values).all():
        raise ValueError(
            f"{name} must hold finite numbers only. Remove NaN, inf and text."
        )
    return values.astype(float, copy=False)


def penalties(name: str, value: Any) -> Floats:
    """Return penalties of any shape as floats, and raise unless all are in [0, inf]."""
    values = np.asarray(value)
    if values.dtype.kind not in "iuf":
        raise ValueError(
            f"{name} must be a number or a sequence of numbers, but got {value!r}."
        )
    is_valid = values >= 0  # False for NaN.
    if not is_valid.all():
        raise ValueError(
            f"{name} cannot be negative or NaN, but got {values[~is_valid][0]}. Use "
            "a positive number, or numpy.inf to switch that part of the fit off."
        )
    return values.astype(float)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or raise ImportError naming the extra that has it.

    ``purpose`` starts the message, as in "Plotting needs matplotlib".
    """
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.partition('.')[0]}, which is in the extra "
            f"lavareg[{extra}]. In a clone of lavareg, run: pip install '.[{extra}]'"
        ) from error
