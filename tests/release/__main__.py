"""Add entries to the record: ``python -m tests.release [entry to replace ...]``."""

import json
import sys
from pathlib import Path

from tests.release.names import public_names
from tests.release.record import CALLS, numbers


def update(file, compute):
    """Rewrite a file with one entry a line, so that a diff shows what changed."""
    path = Path(__file__).with_name(file)
    entries = compute(json.loads(path.read_text()) if path.exists() else {})
    lines = (f"{json.dumps(key)}: {json.dumps(entries[key])}" for key in entries)
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def main(replaced):
    if unknown := set(replaced) - set(CALLS):
        sys.exit(f"The record has no call {unknown.pop()!r}.")
    update(
        "numbers.json",
        lambda old: (
            old | {n: numbers(n) for n in CALLS if n not in old or n in replaced}
        ),
    )
    if not replaced:
        update("names.json", lambda old: old | public_names())


if __name__ == "__main__":
    main(sys.argv[1:])
