"""The declared settings, the YAML, the flags and the reference page agree."""

import re

import pytest
import yaml

from mac_ros.cli.flags import flag_of
from mac_ros.cli.main import main
from mac_ros.nodes.settings import BackendNodeSettings, SparsifierNodeSettings
from mac_ros.online.settings import SparsifierSettings
from tools.write_reference import ROOT, page_text, yaml_text

DECLARED = SparsifierNodeSettings.parameters() | BackendNodeSettings.parameters()


def read_yaml(path):
    return yaml.safe_load(path.read_text())["/**"]["ros__parameters"]


def test_the_yaml_and_the_page_are_current():
    assert (ROOT / "config/sparsifier.yaml").read_text("utf-8") == yaml_text()
    assert (ROOT / "docs/parameters.md").read_text("utf-8") == page_text()
    defaults = {name: parameter.default for name, parameter in DECLARED.items()}
    assert read_yaml(ROOT / "config/sparsifier.yaml") == defaults


def test_each_source_has_a_yaml_of_sound_values():
    for source in DECLARED["source"].choices:
        values = read_yaml(ROOT / f"config/sources/{source}.yaml")
        assert values["source"] == source
        assert all(DECLARED[name].checked(name, value) == value for name, value in values.items())


def test_a_flag_is_its_parameter_with_dashes(capsys):
    with pytest.raises(SystemExit):
        main(["sparsify", "--help"])
    offered = set(re.findall(r"--[a-z-]+", capsys.readouterr().out))
    assert {flag_of(name) for name in SparsifierSettings.parameters()} <= offered
