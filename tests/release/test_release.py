"""Released calls keep their names, their arguments and their numbers."""

import json
from pathlib import Path

import pytest
from numpy.testing import assert_allclose

from tests.release.names import public_names
from tests.release.record import CALLS, numbers

NUMBERS, NAMES = (
    json.loads(Path(__file__).with_name(f"{name}.json").read_text())
    for name in ("numbers", "names")
)


def test_every_call_is_recorded():
    assert set(CALLS) == set(NUMBERS)


@pytest.mark.parametrize("call", NUMBERS)
def test_numbers(call):
    found = numbers(call)
    for name, released in NUMBERS[call].items():
        assert_allclose(found[name], released, rtol=1e-8, atol=1e-11, err_msg=name)


def test_names_and_arguments():
    found = public_names()
    assert not set(NAMES) - set(found)
    for name, released in NAMES.items():
        if released is None:
            continue
        now = found[name]
        by_position = [each for each in released if each[1] != "KEYWORD_ONLY"]
        assert now[: len(by_position)] == by_position, name
        defaults = {argument: default for argument, _, default in now}
        for argument, _, default in released:
            assert defaults.pop(argument, "gone") == default, (name, argument)
        assert None not in defaults.values(), f"{name} has a new required argument"
