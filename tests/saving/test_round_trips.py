"""What saves must load and predict the same, and what is damaged must say so."""

import io
import json
import os
import stat
import subprocess
import sys
import types
import zipfile
from collections import Counter, OrderedDict, defaultdict
from datetime import timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from dateutil import tz
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lavareg
from lavareg import LavaWarning, lava
from tests.helpers import frame
from tests.saving.test_saving import through_a_file, through_pickle

DATA = frame(60)
OUTSIDE = {
    "counts": Counter(a=1, b=5),
    "default": defaultdict(lambda: 7.0, a=1.0),
    "proxy": types.MappingProxyType(OrderedDict(a=1, b=2, c=4)),
    "series": pd.Series([1, 2, 4], list("abc"), "Int64"),
    "order": DATA.g.unique(),
    "kinds": pd.Categorical(list("cab")),
    "some": frozenset("ab"),
    "table": pd.DataFrame({"v": [1.5, 2, 9]}, list("abc")),
    "settings": types.SimpleNamespace(knots=np.array([0.0, 0.5])),
    "train": DATA,
    "pd": pd,
}
TERMS = [
    *(f"g.map({name})" for name in ("counts", "default", "series", "table.v")),
    "g.map(lambda level: proxy[level] + len(table.loc[level]))",
    *(f"C(g, levels={name})" for name in ("order", "kinds")),
    "g.isin(some)",
    "bs(z, knots=settings.knots)",
    "I(x - train.x.mean())",
    "poly(w, 3)",
    "C(when)",
    "pd.cut(k, [0, 50, 100])",
]
ZONES = [
    None,
    "UTC",
    "Asia/Tokyo",
    tz.tzutc(),
    tz.gettz("Europe/Oslo"),
    tz.tzoffset("x", 3600),
    timezone(timedelta(hours=-5, minutes=-30)),
]


@settings(max_examples=60)
@given(
    st.lists(st.sampled_from(TERMS), min_size=1, max_size=3, unique=True),
    st.sampled_from(ZONES),
    st.sampled_from(["", " | when"]),
    st.sampled_from([through_a_file, through_pickle]),
)
def test_any_model_comes_back(terms, zone, effects, trip):
    days = pd.date_range("2020-01-01", periods=60, freq="7D", tz=zone)
    data = DATA.set_axis(days).assign(when=days[np.arange(60) % 3 * 25])
    results = lava(f"y ~ {' + '.join(terms)}{effects}", data, eval_env=OUTSIDE).fit(
        "reml"
    )
    back = trip(results)
    assert str(back.summary(details=True)) == str(results.summary(details=True))
    assert_allclose(back.predict(data[::7]), results.fittedvalues[::7])
    assert list(map(str, back.resid.index)) == list(map(str, days))


def test_what_a_file_cannot_keep_is_reported_when_saving(df):
    class Lengths(dict):
        def __missing__(self, key):
            return ord(key)

    results = lava("y ~ g.map(m)", df, eval_env={"m": Lengths()}).fit()
    assert_allclose(through_pickle(results).predict(df), results.fittedvalues)
    with pytest.warns(LavaWarning, match="needs 'm', which cannot be saved"):
        through_a_file(results)


def test_a_function_in_a_submodule_works_in_a_new_process(df, tmp_path, monkeypatch):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine" / "__init__.py").touch()
    (tmp_path / "mine" / "tools.py").write_text("def twice(v): return 2 * v")
    monkeypatch.syspath_prepend(tmp_path)
    results = lava(
        "y ~ mine.tools.twice(x)", df, eval_env={"mine": __import__("mine.tools")}
    ).fit()
    results.save(tmp_path / "fit")
    script = "import lavareg; print(lavareg.load('fit').predict({'x': 2.0})[0])"
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path)
    assert float(printed) == pytest.approx(results.predict({"x": 2.0})[0])


@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_the_draft_is_never_more_open_than_the_file(df, tmp_path, monkeypatch, mode):
    results, path, modes = lava("y ~ x", df).fit(), tmp_path / "fit", []
    results.save(path)
    path.chmod(mode)
    monkeypatch.setattr(os, "fsync", lambda file: modes.append(os.fstat(file).st_mode))
    results.save(path)
    assert [stat.S_IMODE(m) for m in (*modes, path.stat().st_mode)] == [0o600, mode]


def saved():
    file = io.BytesIO()
    lava("y ~ x + g", DATA).fit().save(file)
    return file.getvalue()


def test_a_flipped_bit_is_an_error_or_harmless():
    whole, rng, refused = saved(), np.random.default_rng(0), 0
    expected = lavareg.load(io.BytesIO(whole)).fittedvalues
    for at in rng.integers(len(whole), size=300):
        damaged = bytearray(whole)
        damaged[at] ^= 1 << rng.integers(8)
        try:
            assert lavareg.load(io.BytesIO(damaged)).fittedvalues.equals(expected)
        except ValueError:
            refused += 1
    assert refused > 150


def test_members_that_lie_are_refused():
    with zipfile.ZipFile(io.BytesIO(saved())) as archive:
        good = {name: archive.read(name) for name in archive.namelist()}
    huge, state = io.BytesIO(), json.loads(good["state.json"])
    header = {"descr": "<f8", "fortran_order": False, "shape": (10**15,)}
    np.lib.format.write_array_header_1_0(huge, header)
    for change, message in (
        ({"arrays/0.npy": huge.getvalue()}, "does not hold an array"),
        ({"state.json": json.dumps(state | {"format_version": 0})}, "not written by"),
        ({"state.json": json.dumps(state | {"model": None})}, "damaged"),
        ({"state.json": json.dumps(state | {"fit": {}})}, "damaged"),
    ):
        with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
            for name, content in (good | change).items():
                archive.writestr(name, content)
        with pytest.raises(ValueError, match=message):
            lavareg.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("name", ["$array", "type"])
def test_clusters_named_like_a_key_of_the_file(df, name):
    effects = lava(
        "y ~ x", df.assign(**{name: df.index % 20}), groups=name
    ).fit_effects("x")
    assert str(through_a_file(effects).summary(details=True)) == str(
        effects.summary(details=True)
    )
