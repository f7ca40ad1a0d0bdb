"""A job that cannot fit is refused with its size, whatever sets the limit."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from lavareg import lava
from lavareg._data.tables import limits
from lavareg._numerics.rows import in_memory

ROWS = np.arange(20_000)
PEOPLE = pd.DataFrame({"y": ROWS % 3, "x": ROWS % 7, "person": ROWS // 4})
REFUSAL = (
    r"20,000 rows and 5,000 columns needs about 1\.\d GiB .* 0\.5 GiB may .* absorb="
)


@pytest.mark.parametrize("path", ["memory.max", "memory/memory.limit_in_bytes"])
def test_a_container_s_limit(path, tmp_path, monkeypatch):
    (tmp_path / "memory").mkdir()
    (tmp_path / path).write_text(f"{2**29}\n")
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    with pytest.raises(MemoryError, match=REFUSAL):
        lava("y ~ C(person)", PEOPLE)
    (tmp_path / path).write_text("max\n")
    assert lava("y ~ C(person)", PEOPLE).nobs == len(PEOPLE)


@pytest.mark.parametrize(
    ("lines", "expected"),
    [
        ("7:cpu,cpuacct:/system\n4:memory:/slurm/job\n0::/system\n", [300, 400]),
        ("7:pids:/slurm/job\n4:cpuset,memory:/slurm\n", [400]),
        ("1:name=systemd:/system\n0::/user/a:b\n", [500]),
    ],
)
def test_only_the_memory_controller_s_groups_count(
    lines, expected, tmp_path, monkeypatch
):
    for path, limit in {
        "memory/system/memory.limit_in_bytes": 100,
        "slurm/job/memory.max": 200,
        "memory/slurm/job/memory.limit_in_bytes": 300,
        "memory/slurm/memory.limit_in_bytes": 400,
        "user/memory.max": 500,
    }.items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{limit}\n")
    (tmp_path / "own").write_text(lines)
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path)
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    assert sorted(limits._container_limits()) == expected


def test_a_machine_with_neither_control_groups_nor_ulimit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "_CGROUPS", tmp_path / "absent")
    monkeypatch.setattr(limits.psutil, "Process", object)
    memory = SimpleNamespace(total=2**29)
    monkeypatch.setattr(limits.psutil, "virtual_memory", lambda: memory)
    with pytest.raises(MemoryError, match=REFUSAL):
        lava("y ~ C(person)", PEOPLE)


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces the limit.")
def test_a_ulimit():
    script = """
import resource, numpy, psutil, lavareg
room = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (room, room))
rows = numpy.arange(20_000)
lavareg.lava("y ~ C(person)", {"y": rows % 3, "person": rows // 4})
"""
    ended = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True
    )
    assert "5,000 columns needs about 1." in ended.stderr.splitlines()[-1]


@pytest.mark.parametrize(
    "call",
    [
        lambda m: m.fit(),
        lambda m: m.fit_effects("x"),
        lambda m: m.fit_average_effects("x"),
    ],
)
def test_an_allocation_that_fails_gets_a_remedy(call, monkeypatch):
    model = lava("y ~ x", PEOPLE)
    monkeypatch.setattr(in_memory, "stats_of_rows", lambda *_: np.empty(2**55))
    with pytest.raises(
        ValueError, match="ran out of memory .Unable to allocate.*absorb="
    ):
        call(model)


def test_a_long_pass_over_the_rows_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(in_memory, "CHUNK_CELLS", 1000)
    lava("y ~ x", PEOPLE).fit_effects("x", progress=True)
    assert "Passing over the rows" in capsys.readouterr().err
