"""Every public way to fit, by every method that it takes, has a call in the record."""

import inspect
from contextlib import suppress

import lavareg
import lavareg.sklearn
from lavareg._model.fitting import _NOT_FOR_GLM, METHODS
from lavareg._numerics.effects.estimation import EFFECT_METHODS
from lavareg._numerics.iv.estimators import IV_METHODS
from tests.release.record import CALLS

FOR_GLM = set(EFFECT_METHODS) - {"bias-aware"}
OFFERED = {
    "LavaRegression.fit": METHODS,
    "LavaRegression.fit_effects": EFFECT_METHODS,
    "LavaRegression.fit_average_effects": EFFECT_METHODS,
    "LavaGLM.fit": set(METHODS) - set(_NOT_FOR_GLM),
    "LavaGLM.fit_effects": FOR_GLM,
    "LavaGLM.fit_average_effects": FOR_GLM,
    "LavaIV.fit": IV_METHODS,
    "LavaIV.fit_average_effects": EFFECT_METHODS,
}
# The first only raises, and the second is statsmodels' name for a property.
NO_FITS = "LavaIV.fit_effects", "fittedvalues"


class ReachedError(Exception):
    """Ends a recorded call at its first fit, which is all that this test needs."""


def public_fits():
    for module in lavareg, lavareg.sklearn:
        for owner in (getattr(module, name) for name in module.__all__):
            for name in dir(owner) if inspect.isclass(owner) else ():
                path = f"{owner.__name__}.{name}"
                if name.startswith("fit") and not {name, path} & set(NO_FITS):
                    yield path, owner, name


def spy(path, function, seen):
    def record_and_stop(*args, **options):
        given = inspect.signature(function).bind(*args, **options)
        given.apply_defaults()
        seen.update([(path, None), (path, given.arguments.get("method"))])
        raise ReachedError

    return record_and_stop


def test_every_public_fit_has_a_record_for_each_of_its_methods(monkeypatch):
    wanted, seen = set(), set()
    for path, owner, name in list(public_fits()):
        wanted |= {(path, method) for method in [None, *OFFERED.get(path, ())]}
        monkeypatch.setattr(owner, name, spy(path, getattr(owner, name), seen))
    assert set(OFFERED) < {path for path, _ in wanted}
    for call in CALLS.values():
        if wanted <= seen:
            break
        with suppress(ReachedError):
            call()
    assert not wanted - seen
