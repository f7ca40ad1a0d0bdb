"""What a released version saved opens whole."""

import json
import pickle

import pytest
from numpy.testing import assert_allclose

import lavareg
from tests.helpers import FIXTURES
from tests.release.inference_calls import quietly
from tests.release.saved import describe

EXPECTED = {
    (index.parent / name).relative_to(FIXTURES).as_posix(): expected
    for index in sorted(FIXTURES.glob("format*/each-kind/expected.json"))
    for name, expected in json.loads(index.read_text()).items()
}


@pytest.mark.parametrize("version", [2, 3, 4])
def test_each_format_has_files_and_pickles(version):
    kinds = {name.rpartition(".")[2] for name in EXPECTED if f"format{version}" in name}
    assert kinds == {"lava", "pickle"}


@pytest.mark.parametrize("name", EXPECTED)
@pytest.mark.filterwarnings("ignore:Trying to unpickle estimator")
def test_it_says_what_it_said_when_saved(name):
    path, expected = FIXTURES / name, EXPECTED[name]
    is_pickle = path.suffix == ".pickle"
    saved = pickle.loads(path.read_bytes()) if is_pickle else lavareg.load(path)
    found = quietly(describe, saved)
    assert found["labels"] == expected["labels"]
    for key, value in expected["numbers"].items():
        assert_allclose(found["numbers"][key], value, 1e-8, 1e-11, err_msg=key)
    if hasattr(saved, "model"):
        assert saved.model.endog_names in saved.summary().as_text()
