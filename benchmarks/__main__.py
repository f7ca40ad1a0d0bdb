"""Run the benchmarks and print Markdown: ``python -m benchmarks [--tiny] [name ...]``."""

import argparse
import importlib
import logging
import warnings

from benchmarks import common
from lavareg import LavaWarning

NAMES = [
    "speed",
    "defaults",
    "risk",
    "formula",
    "populations",
    "coverage",
    "bias_aware",
    "averages",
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
    parser.add_argument(
        "--tiny",
        action="store_true",
        help="only check that the benchmarks run; the figures mean nothing",
    )
    arguments = parser.parse_args()
    names, common.TINY = arguments.names or NAMES, arguments.tiny
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    warnings.filterwarnings("ignore", "Left out", LavaWarning)
    if common.TINY:
        logging.disable(logging.INFO)  # Quiets the Dask cluster.
    print(common.machine())
    for name in names:
        print(f"\n## {name}")
        importlib.import_module(f"benchmarks.{name}").main()


if __name__ == "__main__":
    main()
