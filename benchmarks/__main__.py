"""Run the benchmarks, print their tables, and write them to docs/validation/results."""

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
    "wide",
    "formula",
    "populations",
    "coverage",
    "bias_aware",
    "hard_designs",
    "averages",
    "staggered",
    "joint",
    "glm",
    "glm_coverage",
    "iv",
    "iv_real",
    "panel",
    "sparse",
    "growth",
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
    parser.add_argument(
        "--data",
        help="a folder of the public data sets that benchmarks/README.md lists",
    )
    arguments = parser.parse_args()
    common.DATA = arguments.data
    names, common.TINY = arguments.names or NAMES, arguments.tiny
    if unknown := set(names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()!r}")
    warnings.filterwarnings("ignore", "Left out", LavaWarning)
    if common.TINY:
        logging.disable(logging.INFO)  # Quiets the Dask cluster.
    print(common.machine())
    for name in names:
        print(f"\n## {name}")
        module = importlib.import_module(f"benchmarks.{name}")
        common.RUNNING = name + " --data FOLDER" * hasattr(module, "data_file")
        module.main()


if __name__ == "__main__":
    main()
