"""Lava regression: a few large coefficients plus many small ones."""

from lavareg import bounds, sequence
from lavareg._data.formula.patsy_parts import AllLevels
from lavareg._model.average_effects import AverageEffectResults
from lavareg._model.base import _restore as _restore
from lavareg._model.base import load
from lavareg._model.compare import compare
from lavareg._model.effect_results import Baseline, EffectResults
from lavareg._model.glm import LavaGLM, lava_glm
from lavareg._model.glm_results import LavaGLMResults
from lavareg._model.iv import LavaIV, lava_iv
from lavareg._model.iv_results import (
    FirstStage,
    IVResults,
    LocalAverageResults,
    OveridTest,
)
from lavareg._model.linear import LavaRegression, lava
from lavareg._model.linear_results import LavaResults
from lavareg._model.predictions import PredictionResults
from lavareg._model.sensitivity import SensitivityResults
from lavareg._warnings import LavaWarning

__version__ = "0.3.0"

__all__ = [
    "AllLevels",
    "AverageEffectResults",
    "Baseline",
    "EffectResults",
    "FirstStage",
    "IVResults",
    "LavaGLM",
    "LavaGLMResults",
    "LavaIV",
    "LavaRegression",
    "LavaResults",
    "LavaWarning",
    "LocalAverageResults",
    "OveridTest",
    "PredictionResults",
    "SensitivityResults",
    "bounds",
    "compare",
    "lava",
    "lava_glm",
    "lava_iv",
    "load",
    "sequence",
]
