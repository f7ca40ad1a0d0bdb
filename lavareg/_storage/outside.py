"""Save and load the caller's functions, modules and constants that a formula uses.

Each is stored by import path or by value. If neither works, it loads as `Unavailable`.
"""

import contextlib
import importlib
import pickle
import re
import sys
from types import ModuleType
from typing import Any

import cloudpickle

from lavareg._data.formula.expression import Expression, Unavailable
from lavareg._data.formula.patsy_parts import is_contrast
from lavareg._data.tables.foreign import to_pandas
from lavareg._storage.values import UnstorableError, decode, encode
from lavareg._warnings import warn

_PYTHON = sys.implementation.cache_tag
# Such as scipy.special.expit.
_DOTTED_NAME = re.compile(r"\b\w+(?:\.\w+)+")


def encode_outside(expression: Expression, for_file: bool) -> dict[str, Any]:
    """Return the stored form of each object in ``expression.outside``, by name.

    One that has no import path or storable value is cloudpickled, unless ``for_file``. If
    it is not pickled, a warning says that prediction will fail after loading.
    """
    stored = {}
    for name, value in expression.outside.items():
        entry = _plain(value)
        stored[name] = entry
        # Another session has another __main__, so nothing can be imported from it.
        is_restorable = "missing" not in entry and entry.get("module") != "__main__"
        if is_restorable:
            continue
        if not for_file and not isinstance(value, Unavailable):
            with contextlib.suppress(Exception):  # Pickling runs the object's own code.
                entry |= {"pickled": cloudpickle.dumps(value), "python": _PYTHON}
        if "pickled" not in entry:
            warn(
                f"The term {expression.code} needs {name!r}, which cannot be saved. The "
                "results will load, but predict() will not work in a new session. Keep "
                "functions in an importable module, or compute the term as a column."
            )
    return stored


def decode_outside(stored: dict[str, Any], code: str) -> dict[str, Any]:
    """Invert `encode_outside`, and import the submodules that the factor's ``code`` names."""
    outside = {name: _restored(entry) for name, entry in stored.items()}
    for dotted_name in _DOTTED_NAME.findall(code):
        root, *attributes = dotted_name.split(".")
        _import_submodules(outside.get(root), attributes)
    return outside


def _import_submodules(owner: object, attributes: list[str]) -> None:
    """Import the submodules along ``owner.a.b``, which importing a package does not do."""
    for name in attributes:
        if not isinstance(owner, ModuleType):
            return
        if not hasattr(owner, name):
            with contextlib.suppress(ImportError):
                importlib.import_module(f"{owner.__name__}.{name}")
        owner = getattr(owner, name, None)


def _plain(value: Any) -> dict[str, Any]:
    """Return {"module", "name"} if importable, else {"value"}, else {"missing": type}."""
    if isinstance(value, Unavailable):
        return dict(value.stored)
    if isinstance(value, ModuleType):
        return {"module": value.__name__, "name": ""}
    if is_contrast(value):  # The design keeps its coding, so it is not needed again.
        return {"value": None}
    path = _import_path(value)
    if path is not None:
        return path
    try:
        return {"value": encode(to_pandas(value))}
    except (UnstorableError, TypeError, RecursionError):
        return {"missing": type(value).__name__}


def _restored(entry: dict[str, Any]) -> Any:
    """Return the object for one stored entry, or `Unavailable` if it cannot be restored."""
    stored = {key: entry[key] for key in entry if key not in ("pickled", "python")}
    # Pickled code runs only on the Python that wrote it.
    if isinstance(entry.get("pickled"), bytes) and entry["python"] == _PYTHON:
        with contextlib.suppress(Exception):
            return pickle.loads(entry["pickled"])
    if "value" in stored:
        return decode(stored["value"])
    if "missing" in stored:
        why = f"a {stored['missing']} that cannot be imported and so was not saved"
        return Unavailable(why, stored)
    modules = [stored["module"]]
    if stored["name"]:  # Its private module may have moved since it was saved.
        modules += _public_packages(stored["module"])
    for module in modules:
        with contextlib.suppress(ImportError, AttributeError):
            return _find(module, stored["name"])
    path = f"{stored['module']}.{stored['name']}".rstrip(".")
    return Unavailable(f"but {path} could not be imported on loading", stored)


def _find(module: str, name: str) -> Any:
    """Import a module, and return its attribute of a dotted name, or itself for ""."""
    found = importlib.import_module(module)
    if name:
        for attribute in name.split("."):
            found = getattr(found, attribute)
    return found


def _import_path(value: Any) -> dict[str, str] | None:
    """Return the module and name that import a callable, public if possible, or None."""
    name = getattr(value, "__qualname__", None) or getattr(value, "__name__", None)
    if not callable(value) or not isinstance(name, str):
        return None
    try:
        module = pickle.whichmodule(value, name)  # type: ignore[attr-defined]
        if _find(module, name) is not value:
            return None
        for package in _public_packages(module):
            if _has(package, name, value):
                return {"module": package, "name": name}
        return {"module": module, "name": name}
    except (ImportError, AttributeError, pickle.PicklingError):
        return None


def _public_packages(module: str) -> list[str]:
    """List the public packages above a private module: "a.b._c" gives ["a.b", "a"]."""
    parts = module.split(".")
    for at, part in enumerate(parts):
        if part.startswith("_"):
            return [".".join(parts[:end]) for end in range(at, 0, -1)]
    return []


def _has(module: str, name: str, value: Any) -> bool:
    """Return True if importing ``name`` from ``module`` gives this very object."""
    try:
        return _find(module, name) is value
    except (ImportError, AttributeError):
        return False
