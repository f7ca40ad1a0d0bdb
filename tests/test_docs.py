"""Every example in the README and the manual runs, and prints what is shown."""

import re
import subprocess
import sys

import pytest

import lavareg
from tests.helpers import ROOT

# A Python block, and the text block with its output if one follows at once.
EXAMPLE = re.compile(r"```python\n(.*?)```(?:\n\n```text\n(.*?)```)?", re.S)
PAGES = {
    path.name: examples
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    if (examples := EXAMPLE.findall(path.read_text(encoding="utf-8")))
}


@pytest.mark.filterwarnings("default::lavareg.LavaWarning")
@pytest.mark.parametrize("page", PAGES)
def test_examples(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    namespace, printed = {"__name__": "__main__"}, []
    for code, shown in PAGES[page]:
        exec(compile(code, page, "exec"), namespace)
        printed.append(capsys.readouterr().out)
        assert not shown or printed[-1] == shown
    assert any(printed)


def run_example(name, *arguments):
    command = [sys.executable, ROOT / "docs" / "examples" / name, *arguments]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def test_the_quickstart_prints_what_the_readme_shows():
    assert run_example("quickstart.py") == PAGES["README.md"][0][1]


def test_the_replication_draws_five_figures(tmp_path):
    printed = run_example("replicate_paper.py", "--quick", "--output", tmp_path)
    assert len(list(tmp_path.glob("figure?.png"))) == 5
    assert "lava, paper's sigma" in printed
    assert "nan" not in printed


def test_the_readme_s_picture_shows_the_wins_that_it_claims(tmp_path):
    wins = run_example("draw_real_data.py", tmp_path / "picture.png").strip()
    assert f"on {wins} real regressions" in (ROOT / "README.md").read_text(
        encoding="utf-8"
    )


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert set(lavareg.__all__) <= set(re.findall(r"`(\w+)", page))


def test_the_citation_has_the_version():
    assert f"version: {lavareg.__version__}\n" in (ROOT / "CITATION.cff").read_text()


@pytest.mark.parametrize(
    ("page", "folder"), [("architecture.md", "lavareg"), ("contributing.md", ".")]
)
def test_the_source_paths_that_a_page_names_exist(page, folder):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    paths = set(re.findall(r"`([\w/]+(?:\.py|/))`", text)) - {f"{folder}/"}
    assert paths
    assert not [path for path in paths if not (ROOT / folder / path).exists()]
