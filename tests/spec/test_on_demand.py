"""Values that are worked out when they are read."""

import pytest

from simsize.evidence.history import OnDemand


def test_a_fault_in_working_out_a_value_is_not_taken_for_an_absent_key():
    found = OnDemand(["a", "b"], {"a": 1}.__getitem__)
    assert (found.get("a", 0), found.get("c", 0), found.get("c")) == (1, 0, None)
    with pytest.raises(KeyError):
        found.get("b", 0)
