"""The saved file: a zip of one JSON document and the arrays that it points to."""

import io
import json
import math
import os
import stat
import uuid
import zipfile
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

_DOCUMENT = "state.json"
_ARRAY = "$array"
# The highest compression ratio that deflate can reach.
_MAX_DEFLATE_RATIO = 1032
# The first bytes of a zip, of a pickle and of a gzip file.
_ZIP_START = b"PK"
_PICKLE_START = b"\x80"
_GZIP_START = b"\x1f\x8b"


class _ForwardOnly:
    """Wraps a file so that zipfile cannot seek, which fails on gzip and append-mode files."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.flush = getattr(file, "flush", lambda: None)

    def write(self, data: bytes) -> int:
        self._file.write(data)
        return memoryview(data).nbytes


def _require_binary_file(file: Any, method: str) -> None:
    """Raise TypeError unless the file is binary and has the method "read" or "write"."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, method):
        raise TypeError(
            f"path must be a path or a binary file, but got {type(file).__name__}. Open a "
            f"file with the mode '{method[0]}b'."
        )


def write(state: dict[str, Any], target: str | os.PathLike[str] | BinaryIO) -> None:
    """Save a state of built-in types and arrays as a zip, to a path or a binary file.

    A path is written as a temporary file and then renamed, so a failure keeps the old file.
    """
    if not isinstance(target, str | os.PathLike):
        _require_binary_file(target, "write")
        _write_zip(state, _ForwardOnly(target))
        return
    if os.path.exists(target) and not os.path.isfile(target):  # A pipe or a device.
        with open(target, "wb") as file:
            _write_zip(state, _ForwardOnly(file))
        return
    path = Path(target).resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {target}: its folder does not exist.")
    draft = path.with_name(f".lavareg-{uuid.uuid4().hex}.tmp")
    earlier = path.stat() if path.exists() else None
    # A draft that replaces a file is private until it gets that file's permissions.
    opener = partial(os.open, mode=0o666 if earlier is None else 0o600)
    try:
        with open(draft, "xb", opener=opener) as file:
            _write_zip(state, file)
            file.flush()
            os.fsync(file.fileno())
        if earlier is not None:
            _copy_permissions(earlier, draft)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _copy_permissions(earlier: os.stat_result, draft: Path) -> None:
    """Give the temporary file the mode and group of the file that it will replace."""
    mode = stat.S_IMODE(earlier.st_mode)
    if draft.stat().st_gid != earlier.st_gid:
        try:
            os.chown(draft, -1, earlier.st_gid)
        except OSError:  # Then another group must not inherit the rights.
            mode &= ~stat.S_IRWXG
    draft.chmod(mode)


def _write_zip(state: dict[str, Any], file: Any) -> None:
    """Write the state as JSON, with each array replaced by a pointer to an .npy member."""
    with zipfile.ZipFile(file, "w") as archive:

        def store(array: np.ndarray) -> dict[str, str]:
            name = f"arrays/{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
            return {_ARRAY: name}

        document = json.dumps(state, default=store)
        archive.writestr(zipfile.ZipInfo(_DOCUMENT), document, zipfile.ZIP_DEFLATED)


def read(source: str | os.PathLike[str] | BinaryIO) -> dict[str, Any]:
    """Load a state that `write` saved. A damaged or foreign file raises ValueError."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            return _read_zip(file, os.fspath(source))
    _require_binary_file(source, "read")
    return _read_zip(source, "The file")


def _read_zip(file: BinaryIO, name: str) -> dict[str, Any]:
    """Parse the zip's JSON and load the arrays that it points to. ``name`` is for errors."""
    if not isinstance(file, io.BufferedReader | io.BytesIO) or not file.seekable():
        file = io.BytesIO(file.read())  # A zip is read from its end.
    start = file.read(2)
    foreign = f"{name} was not written by lavareg's save()."
    if start.startswith(_PICKLE_START):
        raise ValueError(f"{foreign} It is a pickle: use pickle.load.")
    if start == _GZIP_START:
        raise ValueError(f"{foreign} It is compressed: pass gzip.open(path).")
    # A file of under two bytes may be a truncated zip.
    if not _ZIP_START.startswith(start):
        raise ValueError(foreign)
    try:
        size = file.seek(0, os.SEEK_END)
        with zipfile.ZipFile(file) as archive:

            def fetch(entry: dict[str, Any]) -> Any:
                """Return the array that a JSON object points to, or else the object."""
                # A user's column may be called "$array", but no dict by column holds text.
                if entry.keys() != {_ARRAY} or not isinstance(entry[_ARRAY], str):
                    return entry
                return _read_array(archive, entry[_ARRAY], size)

            if _DOCUMENT in archive.namelist():
                _check_size(archive.getinfo(_DOCUMENT), size)
                return json.loads(archive.read(_DOCUMENT), object_hook=fetch)
    except (MemoryError, io.UnsupportedOperation):
        raise
    except Exception as error:  # zipfile, zlib, json and NumPy each have several kinds.
        raise damaged(name, error) from error
    raise ValueError(foreign)


def damaged(name: str, error: Exception) -> ValueError:
    """Return the ValueError for a truncated or damaged file."""
    return ValueError(
        f"{name} is truncated or damaged ({type(error).__name__}: {error}). Copy it again "
        "from its source, or save the results anew."
    )


def _check_size(info: zipfile.ZipInfo, file_size: int) -> None:
    """Raise ValueError if a zip member claims more bytes than the file could hold."""
    ratio = 1 if info.compress_type == zipfile.ZIP_STORED else _MAX_DEFLATE_RATIO
    if info.file_size > min(info.compress_size, file_size) * ratio:
        raise ValueError(f"{info.filename} claims more bytes than the file has")


def _read_array(archive: zipfile.ZipFile, name: str, file_size: int) -> np.ndarray:
    """Load one .npy member, after checking that its header's shape matches its size."""
    npy = np.lib.format
    info = archive.getinfo(name)
    _check_size(info, file_size)
    with archive.open(info) as member:
        version = npy.read_magic(member)
        if version == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(member)
        else:
            shape, _, dtype = npy.read_array_header_2_0(member)
        bytes_after_header = info.file_size - member.tell()
        if math.prod(shape) * dtype.itemsize != bytes_after_header:
            raise ValueError(f"{name} does not hold an array of shape {shape}")
        member.seek(0)
        return npy.read_array(member, allow_pickle=False)
