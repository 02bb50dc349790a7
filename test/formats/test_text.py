import gzip

import pytest
from support.graph_files import PLANAR

from mac_ros.errors import InputError
from mac_ros.formats import text


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_size_limit_counts_inflated_bytes(read, monkeypatch, pack):
    monkeypatch.setattr(text, "MAX_FILE_BYTES", len(PLANAR))
    assert len(read(pack(PLANAR.encode())).edges) == 5
    with pytest.raises(InputError, match="beyond the limit"):
        read(pack(PLANAR.encode() + b" "))
