"""The advice, through the command."""

import json
import shlex

import numpy as np
import pytest
from support.batch_oracle import gtsam_optimum

from mac_ros.cli.main import main
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import read_recording
from mac_ros.formats.trajectories import write_tum
from mac_ros.geometry import poses
from mac_ros.graph.edges import make_edges
from mac_ros.nodes.settings import BackendNodeSettings, SparsifierNodeSettings

WORLD = worlds.manhattan(250, 150)
LOOSE = "--target-error", 0.3, "--target-revisit", 9


@pytest.fixture
def evaluate(tmp_path, monkeypatch, capsys, blank_pictures):
    """Gives results.json, and what was printed as its `text`."""
    monkeypatch.chdir(tmp_path)

    def run(*words, edges=WORLD.edges, sizes=("--methods", "mac", "--budgets", "50%")):
        write_g2o("town.g2o", edges)
        folder = tmp_path / str(len(list(tmp_path.iterdir())))
        assert main(["evaluate", "town.g2o", *map(str, (*sizes, *words)), "-o", str(folder)]) == 0
        results = json.loads((folder / "results.json").read_text())
        return results | {"text": capsys.readouterr().out, "folder": folder}

    return run


def test_it_searches_below_the_budgets_tried_and_ends_with_the_launch_line(evaluate):
    result = evaluate(*LOOSE)
    budget = result["advice"]["budget"]
    assert [run["budget"] for run in result["runs"]] == [75] and 0 < budget < 30
    assert result["text"].startswith("The full graph's solution can be trusted.")
    assert result["text"].endswith(f"ros2 launch mac_ros sparsifier.launch.py budget:={budget}\n")
    again = evaluate(*LOOSE, "--no-search", "--budgets", budget // 3, budget)
    assert [run["ate_rmse"] <= 0.3 for run in again["runs"]] == [False, True, True]
    assert again["advice"]["budget"] == budget


def test_it_searches_above_them_too(evaluate):
    result = evaluate(sizes=("--methods", "naive", "--budgets", 2))
    assert result["smallest_budget"] == {"naive": None}
    assert result["advice"]["run"]["method"] == "mac" and result["advice"]["budget"] > 30


def test_the_revisit_gap_is_that_of_the_closures_dropped_and_raises_the_advice(evaluate):
    loose, strict = evaluate(*LOOSE), evaluate(*LOOSE[:-1], 0.15)
    assert strict["advice"]["budget"] > 1.5 * loose["advice"]["budget"]
    kept = read_recording(loose["folder"] / "runs" / "mac_75.g2o").edges
    ends = set(kept[["source", "target"]].tolist())
    dropped = WORLD.edges[[pair not in ends for pair in WORLD.edges[["source", "target"]].tolist()]]
    solved = np.loadtxt(loose["folder"] / "runs" / "mac_75.tum")[:, 1:]
    a, b = solved[dropped["source"]], solved[dropped["target"]]
    heading, lever = 2 * np.arctan2(a[:, 5], a[:, 6]), dropped["pose"][:, :2] @ [1, 1j]
    gaps = abs((b - a)[:, :2] @ [1, 1j] - np.exp(1j * heading) * lever)
    assert len(gaps) == 75
    assert loose["runs"][0]["revisit_gap"] == pytest.approx(np.percentile(gaps, 95))


def test_odometry_alone_may_do(evaluate):
    assert evaluate("--target-error", 100)["advice"]["launch"].endswith("budget:=0")


def inverted():
    edges, closure = WORLD.edges.copy(), WORLD.edges["closure"]
    edges["pose"][closure] = poses.inverse(edges["pose"][closure])
    return edges


def misstated(factor, bias=0.0):
    """The noise is `factor` times the stated one, and each step turns too far by `bias`."""
    e = WORLD.edges
    pose = poses.compose(e["pose"], poses.from_planar(np.outer(~e["closure"], [0, 0, bias])))
    return make_edges(e["source"], e["target"], pose, e["information"] * factor**2, e["closure"])


@pytest.mark.parametrize("flags", [[], ["--online"]])
def test_the_learnt_noise_is_told_and_used_and_the_refined_map_is_the_full_one(evaluate, flags):
    write_tum("true.tum", WORLD.truth)
    words = "--ground-truth", "true.tum", "--no-search", "--budgets", 15, *flags
    result = evaluate(*words, edges=misstated(4, bias=0.02))
    [odometry] = [each for each in result["noise"] if each["sensor"] == "odometry"]
    assert odometry["heading_per_metre"] == pytest.approx(0.02, rel=0.2)
    assert odometry["translation"] == pytest.approx(4, rel=0.3)
    assert "heading bias is 0.0" in " ".join(result["text"].split())
    positions, _ = gtsam_optimum(WORLD.edges, WORLD.truth, 3)  # with the true noise, and no bias
    best = np.sqrt(((positions - WORLD.truth.poses[:, : positions.shape[1]]) ** 2).sum(1).mean())
    run, full = result["runs"][0], result["full_graph"]["ate_rmse"]
    assert full < 1.2 * best and "refined ATE (m)" in result["text"]
    assert run["refined_ate_rmse"] == pytest.approx(full, rel=0.1)
    assert run["ate_rmse"] > 1.5 * full


@pytest.mark.parametrize(
    ("edges", "words", "check"),
    [
        (inverted(), [], "better when they are inverted"),
        (worlds.fooled(WORLD, 0.5).edges, [], "contradict the map"),
        (misstated(30), [], "times as noisy as they state"),
        (WORLD.edges, ["--max-iterations", 1], "--max-iterations"),
    ],
    ids=["inverted", "many rejected", "noisy", "not converged"],
)
def test_a_doubtful_reference_gives_no_advice_but_what_to_check(evaluate, edges, words, check):
    result = evaluate("--target-error", 100, *words, edges=edges)
    assert result["text"].startswith("The full graph's solution CANNOT be trusted.")
    assert check in " ".join(result["text"].split()) and "ros2 launch" not in result["text"]
    assert check in (result["folder"] / "report.html").read_text()
    assert result["advice"]["budget"] is None and result["smallest_budget"] == {"mac": None}


def test_a_ground_truth_settles_a_doubt_or_shows_the_target_out_of_reach(evaluate):
    write_tum("true.tum", WORLD.truth)
    truth = "--ground-truth", "true.tum"
    assert evaluate(*truth, *LOOSE, edges=worlds.fooled(WORLD, 0.5).edges)["advice"]["budget"]
    advice = evaluate(*truth, "--target-error", 0.01)["advice"]
    assert advice["budget"] is None and "even with every closure" in advice["text"]


def test_the_launch_line_has_the_users_policy_and_only_real_arguments(evaluate):
    advice = evaluate(*LOOSE, "--online", "--policy", "growth", "--kernel-scale", 2)["advice"]
    given = dict(word.split(":=") for word in shlex.split(advice["launch"])[4:])
    assert given["policy"] == "growth" and given["kernel_scale"] == "2.0"
    assert int(float(given["growth_rate"]) * 250) == advice["budget"]
    assert given.keys() <= {*SparsifierNodeSettings.parameters(), *BackendNodeSettings.parameters()}


def test_by_default_it_prints_only_macs_rows_and_keeps_all_runs(evaluate):
    result = evaluate(sizes=("--budgets", "20%"))
    assert len(result["runs"]) == 5 and result["text"].count(" 20%  ") == 1
