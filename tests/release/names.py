"""Every public name, with the arguments of those that can be called."""

import importlib
import inspect

from lavareg import lava, lava_glm, lava_iv
from lavareg.sklearn import LavaClassifier, LavaRegressor
from tests.release.calls import arrays, panel
from tests.release.inference_calls import firms

MODULES = ["lavareg", "lavareg.bounds", "lavareg.sequence", "lavareg.sklearn"]
# Users receive these, and never build them.
RETURNED = [
    "LavaResults",
    "EffectResults",
    "LavaGLMResults",
    "IVResults",
    "FirstStage",
    "Baseline",
    "PredictionResults",
]


def arguments(function):
    """List ``[name, kind, default]``, with None where there is no default."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
        if p.kind != p.VAR_KEYWORD
    ]


def _members(kind):
    """Yield the public members that lavareg, not a library's base class, defines."""
    for owner in kind.__mro__:
        if owner.__module__.startswith("lavareg"):
            names = [*vars(owner), *getattr(owner, "__dataclass_fields__", ())]
            # scikit-learn writes set_fit_request and its like into subclasses.
            yield from (name for name in names if not name.startswith(("_", "set_")))


def _instances():
    model, (y, x) = lava("y ~ d + x", panel()), arrays("tall")
    glm = lava_glm("count ~ d + x", firms(), family="poisson")
    iv = lava_iv("y ~ x | d ~ s", firms())
    return {
        "lavareg.LavaGLM": glm,
        "lavareg.LavaGLMResults": glm.fit(),
        "lavareg.LavaIV": iv,
        "lavareg.IVResults": iv.fit(),
        "lavareg.PredictionResults": model.fit().get_prediction(),
        "lavareg.sklearn.LavaClassifier": LavaClassifier().fit(x[:, 1:], y > 1),
        "lavareg.LavaRegression": model,
        "lavareg.LavaResults": model.fit()._results,
        "lavareg.EffectResults": model.fit_effects("d"),
        "lavareg.sklearn.LavaRegressor": LavaRegressor().fit(x[:, 1:], y),
    }


def public_names():
    """Map each dotted name to its arguments, or to None if it takes none."""
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            is_class = inspect.isclass(value)
            built = is_class and name not in RETURNED and "Warning" not in name
            called = built or inspect.isroutine(value)
            found[path] = arguments(value) if called else None
            for member in _members(value) if is_class else ():
                held = getattr(value, member, None)
                called = inspect.isfunction(held) or inspect.ismethod(held)
                found[f"{path}.{member}"] = arguments(held) if called else None
    for path, instance in _instances().items():
        found |= {f"{path}.{n}": None for n in vars(instance) if n[0] != "_"}
    return found
