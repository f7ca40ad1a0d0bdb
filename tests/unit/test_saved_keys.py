"""The keys of the saved format."""

import dataclasses

from lavareg._data.formula.design import Variable
from lavareg._storage.keys import KEYS


def test_every_field_of_a_saved_record_has_a_key():
    for kind in KEYS:
        entries = [
            each for base in kind.__mro__ for each in KEYS.get(base, {}).values()
        ]
        named = {each if isinstance(each, str) else each[0] for each in entries}
        # A variable's contrast is no longer needed once its levels are coded.
        unsaved = {"contrast"} if kind is Variable else set()
        assert named == {field.name for field in dataclasses.fields(kind)} - unsaved
