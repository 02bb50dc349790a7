import gtsam
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mac_ros import MacRosError
from mac_ros.graph.keys import as_key, format_key, parse_key


@given(st.integers(0, 2**64 - 1))
def test_every_key_survives_its_text(key):
    assert parse_key(format_key(key)) == key


def test_symbols_are_gtsams_and_other_text_is_no_key():
    assert as_key("x17") == gtsam.symbol("x", 17)
    for text in ("odom", "", "-1", 1.0, "1e3", 2**64, f"a{2**56}", "٣"):
        with pytest.raises(MacRosError, match="not a pose key"):
            as_key(text)
