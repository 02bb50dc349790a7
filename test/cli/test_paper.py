import csv
import json

import pytest

from mac_ros.cli.main import main
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o


def paper(folder, capsys, words):
    assert main(["paper", str(folder), "-o", str(folder / "out"), "--json", *words.split()]) == 0
    return json.loads(capsys.readouterr().out)["runs"]


def test_runs_every_method_on_files_and_on_the_grid(tmp_path, capsys):
    write_g2o(tmp_path / "=town.g2o.gz", worlds.manhattan(150).edges)
    runs = paper(tmp_path, capsys, "--graphs =town grid --grid-side 4 --budgets 20%")
    assert [run["graph"] for run in runs] == ["=town"] * 6 + ["grid"] * 6
    lambda2 = {run["method"]: run["lambda2"] for run in runs[6:]}
    assert lambda2["mac"] > lambda2["naive"]
    assert (tmp_path / "out" / "figures" / "grid.png").read_bytes().startswith(b"\x89PNG")
    rows = csv.DictReader((tmp_path / "out" / "results.csv").read_text().splitlines())
    assert next(rows)["graph"] == "'=town"  # not a formula


def test_three_sessions_survive_false_closures_and_the_node_keeps_none(tmp_path, capsys):
    batch, online = paper(tmp_path, capsys, "--graphs sessions --methods mac --budgets 20%")
    assert batch["false_retained"] > 10
    assert online["false_retained"] == 0
    assert max(batch["ate_mean"], online["ate_mean"]) < 0.3


@pytest.mark.parametrize(
    ("words", "cause"),
    [("", "holds no .g2o file"), ("--graphs intel", "no intel.g2o"), ("--grid-side 1", "2 to 50")],
)
def test_a_mistake_is_named(tmp_path, capsys, words, cause):
    assert main(["paper", str(tmp_path), "-o", str(tmp_path / "out"), *words.split()]) == 1
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
