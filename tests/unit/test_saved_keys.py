"""The keys of the saved format."""

import dataclasses

from lavareg._storage.keys import KEYS


def test_every_field_of_a_saved_record_has_a_key():
    for kind in KEYS:
        entries = [
            each for base in kind.__mro__ for each in KEYS.get(base, {}).values()
        ]
        named = {each if isinstance(each, str) else each[0] for each in entries}
        # A contrast is no longer needed once the levels are coded.
        assert named == {field.name for field in dataclasses.fields(kind)} - {
            "contrast"
        }
