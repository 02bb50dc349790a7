import json

import numpy as np

from mac_ros.cli.output import print_json


def test_json_is_strict(capsys):
    print_json({"a": (np.nan, np.float32("inf")), "b": np.array([2**64 - 1], np.uint64)})
    assert json.loads(capsys.readouterr().out) == {"a": [None, None], "b": [2**64 - 1]}
