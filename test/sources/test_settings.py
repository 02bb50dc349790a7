from pathlib import Path

import pytest
import yaml

from mac_ros.sources import make_source
from mac_ros.sources.settings import SourceSettings

CONFIG = Path(__file__).parents[2] / "config" / "sources"


@pytest.mark.parametrize("name", SourceSettings.parameters()["source"].choices)
def test_each_source_has_a_file_that_spells_out_its_defaults(name):
    values = yaml.safe_load((CONFIG / f"{name}.yaml").read_text())["/**"]["ros__parameters"]
    own = {key: value for key, value in values.items() if key in SourceSettings.parameters()}
    usual = SourceSettings(source=name)
    assert make_source(SourceSettings(**own)).topics() == make_source(usual).topics()
    for key, value in own.items():
        assert key.endswith("_topic") or repr(value) == repr(getattr(usual, key))
