"""Saving, loading, pickling and copying."""

import bz2
import copy
import datetime
import gzip
import io
import json
import lzma
import os
import pickle
import pickletools
import subprocess
import sys
import threading
import zipfile
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import lavareg
from lavareg import LavaRegression, LavaWarning, lava
from tests.helpers import (
    FIXTURES,
    ROOT,
    assert_same_fit,
    cases,
    frame,
    outcomes,
    simulate,
)
from tests.release import calls

KNOTS = [-0.5, 0.5]
FORMULA = "y ~ center(x) * C(g, Sum) + bs(z, knots=KNOTS) + halve(k) + cr(w, df=3)"


def halve(values):
    return values / 2


def through_a_file(results, **options):
    buffer = io.BytesIO()
    results.save(buffer, **options)
    return lavareg.load(io.BytesIO(buffer.getvalue()))


def through_pickle(results):
    return pickle.loads(pickle.dumps(results))


@pytest.mark.parametrize("trip", [through_a_file, through_pickle, copy.deepcopy])
def test_results_come_back_whole(df, trip):
    df.loc[3, "x"] = np.nan
    results = lava(FORMULA, df, unpenalized="halve(k)").fit("cv")
    back = trip(results)
    assert type(back) is type(results)
    assert str(back.summary(details=True)) == str(results.summary(details=True))
    pd.testing.assert_frame_equal(back.tuning, results.tuning)
    pd.testing.assert_series_equal(back.resid, results.resid)
    pd.testing.assert_series_equal(back.predict(df), results.predict(df))
    assert_same_fit(back.model.fit("cv"), results)
    back.params.iloc[0] = 99
    assert results.params.iloc[0] != 99


@pytest.mark.parametrize("trip", [through_pickle, copy.deepcopy])
def test_models_come_back_whole(df, trip):
    for model in lava(FORMULA, df), LavaRegression(*simulate(20, 30)):
        assert_same_fit(trip(model).fit(), model.fit())


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=4, tz="Europe/Paris", name="when"),
        pd.date_range("2020-01-01", periods=4),
        pd.period_range("2020Q1", periods=4, freq="Q"),
        pd.interval_range(0, 4),
        pd.to_timedelta([1, 2, 3, 4], unit="D"),
        pd.CategoricalIndex(list("dcba"), list("dcba"), ordered=True),
        pd.Index([datetime.date(2020, 1, day) for day in range(1, 5)]),
        pd.Index([Decimal("1.5"), "two", 3, b"four"]),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]], names=["firm", "year"]),
    ],
)
def test_any_labels_survive_as_index_and_as_levels(df, labels):
    index = labels[np.arange(len(df)) % 4]
    data = df.set_axis(index).assign(level=index.to_flat_index().array)
    results = lava("y ~ x + C(level)", data).fit()
    back = through_a_file(results)
    pd.testing.assert_series_equal(back.resid, results.resid)
    assert_allclose(back.predict(data), results.fittedvalues)


def test_a_pickle_names_nothing_but_numpy_and_the_restorer(df):
    stream = pickle.dumps(lava(FORMULA, df).fit(), protocol=2)
    imported = {arg for op, arg, _ in pickletools.genops(stream) if op.name == "GLOBAL"}
    others = {
        name for name in imported if not name.startswith(("numpy", "_codecs", "__b"))
    }
    assert others == {"lavareg _restore"}


def test_without_data_the_file_is_small_and_works_in_a_new_process(tmp_path):
    sizes = []
    for n in 100, 20_000:
        data = frame(n)
        results = lava(FORMULA, data).fit(lambda2=[1, 2])
        results.save(tmp_path / "fit", remove_data=True)
        sizes.append((tmp_path / "fit").stat().st_size)
    assert abs(sizes[1] - sizes[0]) < 200
    assert len(results.fittedvalues) == n

    data.head().to_json(tmp_path / "new.json")
    script = (
        "import sys, lavareg, pandas; fit = lavareg.load(sys.argv[1] + '/fit');"
        "print(fit.summary(), fit.predict(pandas.read_json(sys.argv[1] + '/new.json')))"
    )
    run = [sys.executable, "-c", script, str(tmp_path)]
    printed = subprocess.run(run, cwd=ROOT, capture_output=True, text=True, check=True)
    assert printed.stdout == f"{results.summary()} {results.predict(data.head())}\n"


def test_remove_data_spares_the_model_and_other_results(df):
    model = lava("y ~ x + g", df)
    slim, whole = model.fit(), model.fit()
    slim.remove_data()
    assert slim.model.exog is None
    assert_array_equal(slim.predict(df), whole.fittedvalues)
    assert_same_fit(model.fit(), slim)
    with pytest.raises(AttributeError, match="data was removed"):
        _ = slim.resid
    with pytest.raises(ValueError, match="has no rows"):
        slim.model.fit()


def test_unused_columns_are_not_saved(df):
    secret = np.random.default_rng(1).normal(size=len(df))
    results = lava("y ~ x", df.assign(salary=secret)).fit()
    stream = pickle.dumps(results)
    assert df.x.to_numpy()[:4].tobytes() in stream
    assert secret[:1].tobytes() not in stream
    assert b"salary" not in stream


def test_a_function_that_cannot_be_imported_is_named_by_predict(df):
    def local(values):
        return values**2

    results = lava("y ~ local(x)", df).fit()
    assert_allclose(copy.deepcopy(results).predict(df), results.fittedvalues)
    assert_allclose(through_pickle(results).predict(df), results.fittedvalues)
    with pytest.warns(LavaWarning, match="needs 'local', which cannot be saved"):
        back = through_a_file(through_pickle(results))
    assert str(back.summary(details=True)) == str(results.summary(details=True))
    with pytest.raises(ValueError, match="needs 'local'.*cannot be imported"):
        back.predict(df)


def test_a_failed_save_leaves_the_earlier_file(df, tmp_path, monkeypatch):
    results, path = lava("y ~ x", df).fit(), tmp_path / "fit"
    results.save(path)
    before = path.read_bytes()

    def fail(*_, **__):
        raise OSError("disk full")

    monkeypatch.setattr(zipfile.ZipFile, "writestr", fail)
    with pytest.raises(OSError, match="disk full"):
        results.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


def test_bad_files_say_what_is_wrong(df, tmp_path):
    path = tmp_path / "fit"
    lava("y ~ x", df).fit().save(path)
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(df.x.to_numpy()[:2].tobytes())] ^= 1
    for damaged in whole[:-30], whole[: len(whole) // 2], b"", bytes(flipped):
        with pytest.raises(ValueError, match="truncated or damaged"):
            lavareg.load(io.BytesIO(damaged))
    with pytest.raises(ValueError, match="not written by lavareg"):
        lavareg.load(io.BytesIO(b"y,x\n1,2\n"))
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "state.json", json.dumps({"format": "lavareg", "format_version": 99})
        )
    with pytest.raises(ValueError, match="version 99, which is newer.*Upgrade"):
        lavareg.load(path)


@pytest.mark.parametrize("name", ["fit.lava", "fit-without-data.lava", "fit.pickle"])
def test_format_version_1_still_opens(name):
    folder = FIXTURES / "format1"
    expected, path = json.loads((folder / "expected.json").read_text()), folder / name
    results = (
        pickle.loads(path.read_bytes()) if "pickle" in name else lavareg.load(path)
    )
    assert results.params.to_dict() == expected["params"]
    assert f"{expected['df']:.2f}" in str(results.summary())
    assert len(results.tuning) == 2
    assert_allclose(results.predict(expected["new"]), expected["predicted"])
    if "without" not in name:
        again = results.model.fit(lambda1=results.lambda1, lambda2=results.lambda2)
        assert_allclose(again.resid, results.resid, atol=1e-9)
    effects = lavareg.load(folder / "effects.lava")
    assert_allclose(effects.conf_int().loc["d"], expected["effect"])


def test_every_kind_of_version_1_pickle_still_works():
    saved = pickle.loads((FIXTURES / "format1" / "everything.pickle").read_bytes())
    model, (y, x) = saved["model"], calls.arrays("tall")
    again = model.fit("cv", lambda2=[np.inf, 1], lambda1=[0.3, 0.1])
    assert_same_fit(saved["fit"], again)
    assert_allclose(saved["fit"].predict(calls.panel()[:4]), again.fittedvalues[:4])
    assert str(again.params.index[1]) in saved["summary"].as_text()
    for name, targets in ("effects", ["d", "I(w > 0)"]), ("double_selection", "d"):
        fresh = model.fit_effects(targets, method=saved[name].method)
        assert_allclose(saved[name].summary_frame(), fresh.summary_frame(), rtol=1e-8)
        assert saved[name].cov_type in str(saved[name].summary())
    fresh = saved["unfitted"].fit(x[:, 1:], y)
    assert_allclose(saved["estimator"].predict(x[:, 1:]), fresh.predict(x[:, 1:]))
    assert saved["estimator"].get_params() == fresh.get_params()
    assert isinstance(saved["contrast"], lavareg.AllLevels)
    assert saved["bound"].value > saved["bound"].b4 > 0


@pytest.mark.parametrize("method", ["average", "plugin"])
@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.filterwarnings("ignore:The intervals of")
def test_intervals_and_bounds_come_back(df, method, remove_data):
    model = lava("y ~ x * (g + z)", df, all_levels=True, penalty_factor={"z": 2})
    results, new = model.fit(method), df.assign(x=2 * df.x, g=df.g.replace("a", "d"))
    back = through_a_file(results, remove_data=remove_data)
    assert str(back.summary(details=True)) == str(results.summary(details=True))
    for alpha in 0.05, 0.1, 0.317:
        found, expected = (
            each.get_prediction(new, unseen="mean", bounded=True).summary_frame(alpha)
            for each in (back, results)
        )
        pd.testing.assert_frame_equal(found, expected)
    if not remove_data:
        pd.testing.assert_series_equal(back.loo_resid, results.loo_resid)
        assert_same_fit(back.model.fit(method), results)


def test_version_1_files_gain_what_their_rows_allow():
    new = json.loads((FIXTURES / "format1" / "expected.json").read_text())["new"]
    whole, slim = (
        lavareg.load(FIXTURES / "format1" / name)
        for name in ("fit.lava", "fit-without-data.lava")
    )
    again = whole.model.fit(lambda1=whole.lambda1, lambda2=whole.lambda2)
    assert_allclose(
        *(each.get_prediction(new).conf_int(True, 0.1) for each in (whole, again))
    )
    with pytest.raises(ValueError, match="computed from the rows"):
        slim.get_prediction(new)


@pytest.mark.parametrize("name", ["average.lava", "average-without-data.lava"])
@pytest.mark.filterwarnings("ignore:The intervals of")
def test_format_version_2_still_opens(name):
    folder = FIXTURES / "format2"
    expected, results = (
        json.loads((folder / "expected.json").read_text()),
        lavareg.load(folder / name),
    )
    frame = results.get_prediction(expected["new"], unseen="mean").summary_frame(0.1)
    assert_allclose(frame.astype(float), expected["predicted"])
    assert frame.bounded.any()
    assert_allclose(results.inclusion, expected["inclusion"])
    assert f"{results.loo_error:.4g}" in str(results.summary())
    effects = lavareg.load(folder / "effects.lava")
    assert_allclose(effects.cov_params(), expected["cov"])
    assert "clustered by firm and k" in str(effects.summary(details=True))


def test_poisson_and_instrumented_files_of_version_2_still_open():
    folder = FIXTURES / "format2"
    expected = json.loads((folder / "expected-models.json").read_text())
    counts, effect = (
        lavareg.load(folder / f"{name}.lava") for name in ("poisson", "iv")
    )
    assert_allclose(counts.predict(expected["new"]), expected["predicted"])
    assert_allclose(counts.deviance, expected["deviance"])
    assert_allclose(effect.robust_conf_set(), expected["robust"])
    assert "Case: jackknife" in " ".join(str(effect.summary(details=True)).split())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Needs named pipes.")
def test_a_named_pipe_is_written_to_and_read_from(df, tmp_path):
    path, fit = tmp_path / "pipe", lava("y ~ x", df).fit()
    os.mkfifo(path)
    writer = threading.Thread(target=fit.save, args=[path], daemon=True)
    writer.start()
    assert lavareg.load(path).params.equals(fit.params)
    writer.join()
    assert path.is_fifo()


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_files(df, tmp_path, library):
    fit = lava("y ~ x", df).fit()
    with library.open(tmp_path / "fit", "wb") as file:
        fit.save(file)
    with library.open(tmp_path / "fit", "rb") as file:
        assert lavareg.load(file).params.equals(fit.params)
    with pytest.raises(TypeError, match="binary file, but got StringIO"):
        fit.save(io.StringIO())


def test_a_function_is_saved_by_its_public_path(df):
    file = io.BytesIO()
    lava("y ~ expit(x)", df, eval_env={"expit": scipy.special.expit}).fit().save(file)
    state = zipfile.ZipFile(file).read("state.json").decode()
    assert '{"module": "scipy.special", "name": "expit"}' in state


def test_a_deep_copy_shares_nothing_that_can_be_edited():
    results = lavareg.lava_iv("y ~ x | d ~ s + C(judge)", cases()).fit()
    clone, before = copy.deepcopy(results), results.first_stage.params.copy()
    clone.first_stage.params[:] = 0.0
    clone.selected["d"].append("edited")
    clone.model.exog_names[0] = "edited"
    assert results.first_stage.params.equals(before)
    assert "edited" not in results.selected["d"] + results.model.exog_names


def test_results_classes_load_their_own_kind(tmp_path):
    effects = lava("count ~ d + x", outcomes()).fit_effects("d")
    effects.save(tmp_path / "saved")
    assert lavareg.EffectResults.load(tmp_path / "saved").params.equals(effects.params)
    with pytest.raises(TypeError, match="holds EffectResults, not LavaResults"):
        lavareg.LavaResults.load(tmp_path / "saved")
