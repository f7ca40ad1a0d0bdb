"""Every call whose numbers are promised."""

import numpy as np

from tests.release import calls, inference_calls, size_calls

CALLS = {**calls.CALLS, **inference_calls.CALLS, **size_calls.CALLS}


def numbers(name):
    """Run a call, and return its numbers as nested lists."""
    found = CALLS[name]()
    return {key: np.asarray(value, float).tolist() for key, value in found.items()}
