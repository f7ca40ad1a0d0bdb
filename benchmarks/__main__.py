"""Run the benchmarks and print Markdown: ``python -m benchmarks [name ...]``."""

import argparse
import importlib
import warnings

from benchmarks.common import machine
from lavareg import LavaWarning

NAMES = [
    "speed",
    "defaults",
    "risk",
    "formula",
    "coverage",
    "joint",
    "glm",
    "glm_coverage",
    "iv",
    "panel",
    "large",
]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NAMES)}")
    names = parser.parse_args().names or NAMES
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    warnings.filterwarnings("ignore", "Left out", LavaWarning)
    print(machine())
    for name in names:
        print(f"\n## {name}")
        importlib.import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
