"""Every public call has an Examples section, which prints what it shows when pasted."""

import doctest
import inspect

import matplotlib
import pytest
from matplotlib import pyplot

import lavareg
import lavareg.sklearn

MODULES = [lavareg, lavareg.sklearn, lavareg.bounds, lavareg.sequence]
FLAGS = doctest.NORMALIZE_WHITESPACE


def methods(cls):
    """Yield the public methods that lavareg defines on a class, or on its bases."""
    for name in dir(cls):
        method = inspect.getattr_static(cls, name)
        method = getattr(method, "__func__", method)
        if (
            not name.startswith("_")
            and inspect.isfunction(method)
            and method.__globals__["__name__"].startswith("lavareg.")
            and "NoReturn" not in str(method.__annotations__.get("return"))
        ):
            yield method


def public_calls():
    """Walk ``__all__``, as doctest's finder skips classes that set ``__module__``."""
    for module in MODULES:
        for each in (getattr(module, name) for name in module.__all__):
            if callable(each):
                yield each
            if inspect.isclass(each):
                yield from methods(each)


def name_of(call):
    """Name a class, or a function by the place where its code is written."""
    return call.__qualname__ if inspect.isclass(call) else call.__code__.co_qualname


DOCSTRINGS = {
    name_of(call): inspect.cleandoc(call.__doc__ or "") for call in public_calls()
}


def test_the_walk_finds_inherited_methods_and_class_methods():
    assert {"ResultsBase.save", "LavaIV.from_formula", "shrink"} <= set(DOCSTRINGS)


@pytest.mark.filterwarnings("error::lavareg.LavaWarning")
@pytest.mark.parametrize("name", DOCSTRINGS)
def test_example(name, tmp_path, monkeypatch):
    section = DOCSTRINGS[name].partition("\nExamples\n--------\n")[2]
    test = doctest.DocTestParser().get_doctest(section, {}, name, None, 0)
    assert test.examples, f"{name} has no Examples section."
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    report = []
    runner = doctest.DocTestRunner(verbose=False, optionflags=FLAGS)
    failed = runner.run(test, out=report.append).failed
    pyplot.close("all")
    assert not failed, "".join(report)
