"""Every call whose numbers are promised."""

import numpy as np

from tests.release import calls, effect_calls, inference_calls, size_calls

MODULES = calls, inference_calls, effect_calls, size_calls
CALLS = {name: call for module in MODULES for name, call in module.CALLS.items()}


def numbers(name):
    """Run a call, and return its numbers as nested lists."""
    found = CALLS[name]()
    return {key: np.asarray(value, float).tolist() for key, value in found.items()}
