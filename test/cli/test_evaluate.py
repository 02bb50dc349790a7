import csv
import json
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from support import drives, runs
from support.bags import record
from support.batch_oracle import gtsam_optimum
from support.command import environment

from mac_ros.cli.main import main
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import read_recording
from mac_ros.formats.trajectories import write_tum
from mac_ros.geometry import poses

WORLD = worlds.manhattan(250, 100)
ONE_RUN = ("--methods", "mac", "--budgets", "20%", "--no-search")


@pytest.fixture
def graph(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_g2o("town.g2o", WORLD.edges)
    return tmp_path / "town.g2o"


@pytest.fixture
def evaluate(capsys):
    def run(*words):
        assert main(["evaluate", *map(str, words), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def tags_of(page):
    tags, parser = [], HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.feed(page.read_text())
    return tags


def test_the_folder_holds_everything_and_evo_confirms_its_figures(graph, evaluate, tmp_path):
    files = pytest.importorskip("evo.tools.file_interface")
    result = evaluate(
        graph, "--methods", "mac,naive", "--budgets", "10%", "30", "100%", "-o", "out"
    )
    runs, out = result["runs"], tmp_path / "out"
    assert [run["retained"] for run in runs] == [10, 10, 30, 30, 100, 100]
    assert json.loads((out / "results.json").read_text())["runs"] == runs
    assert json.loads((out / "settings.json").read_text())["kernel"] == "cauchy"
    rows = list(csv.DictReader((out / "results.csv").read_text().splitlines()))
    assert [float(row["lambda2"]) for row in rows] == [run["lambda2"] for run in runs]
    reference = files.read_tum_trajectory_file(out / "runs" / "reference.tum")
    for run in runs:
        stem = out / "runs" / f"{run['method']}_{run['budget']}"
        assert read_recording(f"{stem}.g2o").edges["closure"].sum() == run["retained"]
        ours = files.read_tum_trajectory_file(f"{stem}.tum")
        ours.align(reference)
        distance = np.linalg.norm(ours.positions_xyz - reference.positions_xyz, axis=1)
        assert run["ate_mean"] == pytest.approx(distance.mean(), abs=1e-9)
        assert run["lambda2"] <= run["upper_bound"] * (1 + 1e-9)
        assert run["full_cost"] >= result["full_graph"]["cost"]
    assert runs[-1]["full_cost"] == pytest.approx(gtsam_optimum(WORLD.edges, WORLD.truth, 3)[1])
    sources = [
        attributes["src"] for tag, attributes in tags_of(out / "report.html") if tag == "img"
    ]
    assert len(sources) == 4
    assert all(source.startswith("data:image/png") for source in sources)


@pytest.mark.usefixtures("blank_pictures")
def test_names_the_smallest_budget_that_meets_the_error(graph, evaluate):
    words = graph, "--methods", "mac", "--budgets", "2", "50", "100", "--no-search"
    errors = [run["ate_rmse"] for run in evaluate(*words)["runs"]]
    result = evaluate(*words, "--target-error", (errors[0] + errors[1]) / 2)
    assert result["smallest_budget"] == {"mac": 50}


@pytest.mark.usefixtures("blank_pictures")
def test_a_ground_truth_gives_the_same_errors_in_each_format(graph, evaluate):
    write_tum("true.tum", WORLD.truth)
    write_g2o("true.g2o", WORLD.edges[:0], WORLD.truth)
    rotation, position = poses.rotation_matrix(WORLD.truth.poses[:, 3:]), WORLD.truth.poses[:, :3]
    np.savetxt("true.txt", np.dstack([rotation, position]).reshape(-1, 12))
    results = [
        evaluate(graph, *ONE_RUN, "--ground-truth", f"true.{kind}")
        for kind in ("tum", "g2o", "txt")
    ]
    assert 0.01 < results[0]["full_graph"]["ate_rmse"] < results[0]["runs"][0]["ate_rmse"]
    assert np.ptp([result["runs"][0]["ate_rmse"] for result in results]) < 1e-9


@pytest.mark.usefixtures("blank_pictures")
def test_a_ground_truth_of_positions_gives_the_same_ate_and_no_rpe(graph, evaluate):
    write_tum("true.tum", WORLD.truth)
    rows = np.column_stack([WORLD.truth.keys, WORLD.truth.poses[:, :2]])
    np.savetxt("true.txt", rows, header="key x y")
    whole, flat = (evaluate(graph, *ONE_RUN, "--ground-truth", f"true.{e}") for e in ("tum", "txt"))
    assert flat["runs"][0]["ate_rmse"] == pytest.approx(whole["runs"][0]["ate_rmse"])
    assert flat["runs"][0]["rpe_rmse"] is None
    assert "guess" in whole["warnings"][0] and not flat["warnings"]


@pytest.mark.usefixtures("blank_pictures")
def test_intel_as_a_file_and_as_a_bag_gives_the_same_figures(benchmark_graphs, evaluate, tmp_path):
    file, bag = benchmark_graphs / "intel.g2o", tmp_path / "intel.mcap"
    assert main(["convert", str(file), str(bag)]) == 0
    words = "--budgets", "20%", "--no-search", "-o", tmp_path
    for one, other in zip(
        evaluate(file, *words)["runs"], evaluate(bag, *words)["runs"], strict=True
    ):
        for name in ("retained", "lambda2", "upper_bound", "ate_rmse", "rpe_rmse", "full_cost"):
            assert one[name] == pytest.approx(other[name], rel=1e-6)


@pytest.mark.parametrize("policy", ["budget", "growth", "fraction"])
@pytest.mark.usefixtures("blank_pictures")
def test_online_each_policy_ends_on_the_budget(graph, evaluate, tmp_path, policy):
    result = evaluate(graph, *ONE_RUN, "--online", "--every", 50, "--policy", policy, "--certify")
    assert (result["runs"][0]["retained"], result["runs"][0]["certified"]) == (20, True)
    out = tmp_path / result["folder"]
    cycles = json.loads((out / "runs" / "mac_20.json").read_text())["cycles"]
    assert [cycle["poses"] for cycle in cycles] == [50, 100, 150, 200, 250]
    assert "Over time" in (out / "report.html").read_text()


def test_online_shows_keep_all_beside_and_says_whether_sparsifying_pays(graph, evaluate, tmp_path):
    result = evaluate(graph, *ONE_RUN, "--online", "--every", 10)
    rival, [run] = result["keep_all"], result["runs"]
    assert rival["ate_rmse"] < 0.05 < run["ate_rmse"]
    for figures in (rival, run):
        assert 0 < figures["slowest_cycle_seconds"] < figures["cpu_seconds"]
    assert rival["pays"] == (run["cpu_seconds"] < rival["cpu_seconds"])
    assert ("does not pay" in rival["conclusion"]) != rival["pays"]
    assert "keep-all" in (tmp_path / result["folder"] / "report.html").read_text()


@pytest.mark.parametrize("flags", [[], ["--no-screen"]])
@pytest.mark.usefixtures("blank_pictures")
def test_false_closures_do_not_bend_the_reference(graph, evaluate, tmp_path, flags):
    clean = evaluate(graph, *ONE_RUN, "--kernel", "none")
    write_g2o("fooled.g2o", worlds.fooled(WORLD, 0.1).edges)
    fooled = evaluate("fooled.g2o", *ONE_RUN, "--kernel", "none", *flags)
    assert fooled["full_graph"]["cost"] == pytest.approx(clean["full_graph"]["cost"])
    assert len(fooled["rejections"]) == 10 and "10 closures" in fooled["warnings"][0]
    assert (fooled["runs"][0]["ate_rmse"] > 2 * clean["runs"][0]["ate_rmse"]) == bool(flags)
    assert fooled["runs"][0]["heading_sigma"] > 0


@pytest.mark.usefixtures("blank_pictures")
def test_says_when_a_solve_did_not_converge(graph, capsys):
    assert main(["evaluate", str(graph), *ONE_RUN, "--max-iterations", "1"]) == 0
    out, err = capsys.readouterr()
    assert "mac at 20: did not converge" in err
    assert "ATE (m)" in out
    assert "converged" in out


@pytest.mark.usefixtures("blank_pictures")
def test_nothing_in_the_folder_is_overwritten(graph, evaluate, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    assert evaluate(graph, *ONE_RUN, "-o", tmp_path)["folder"] == str(tmp_path / "report-2")
    assert evaluate(graph, *ONE_RUN, "-o", tmp_path)["folder"] == str(tmp_path / "report-3")
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_file_name_stays_text(graph, evaluate, tmp_path):
    odd = graph.rename(tmp_path / '"><script>$^$.g2o')
    page = tmp_path / evaluate(odd, *ONE_RUN)["folder"] / "report.html"
    assert "script" not in [tag for tag, _ in tags_of(page)]
    assert "&lt;script&gt;" in page.read_text()


def test_copes_without_closures_and_with_a_graph_in_pieces(graph, evaluate):
    write_g2o("chain.g2o", WORLD.edges[~WORLD.edges["closure"]])
    assert "no loop closures" in evaluate("chain.g2o", "--methods", "mac")["warnings"][0]
    write_g2o("two.g2o", worlds.sessions(2, 80).edges)
    result = evaluate("two.g2o", "--methods", "mac", "--budgets", 0, "--target-error", 1e6)
    assert "in pieces" in result["warnings"][0]
    assert result["smallest_budget"] == {"mac": None}


def test_needs_no_ros(graph):
    code = (
        "import sys; sys.modules['rclpy'] = None; from mac_ros.cli.main import main; exit(main())"
    )
    command = [sys.executable, "-c", code, "evaluate", str(graph), *ONE_RUN, "--json"]
    done = subprocess.run(command, env=environment(), capture_output=True, check=True)
    assert json.loads(done.stdout)["poses"] == 250


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("--methods best", "--methods must be one of"),
        ("--budgets 120%", "a budget is"),
        ("--every 10", "only with --online"),
        ("--online --period 1", "only a bag"),
        ("--online --fraction 0.1 --budgets 5", "cannot go with"),
        ("--target-error nan", "--target-error"),
        ("--ground-truth absent.tum", "absent.tum"),
        ("-o town.g2o", "cannot make the folder"),
    ],
)
def test_a_mistake_is_named_and_leaves_nothing_behind(graph, capsys, tmp_path, words, cause):
    assert main(["evaluate", str(graph), *words.split()]) == 1
    assert cause in capsys.readouterr().err
    assert list(tmp_path.iterdir()) == [graph]


@pytest.mark.parametrize("flags", [(), ("--online",)])
def test_a_bags_trajectory_has_true_times_and_lies_in_its_odometry_frame(tmp_path, evaluate, flags):
    ticks = [3, *range(300, 340), *range(341, 380)]
    body = runs.matrix([0, 0, 0, 0, 0.3, 0])
    messages = [drives.odom(k, drives.flat(max(k / 10, 29.5), 4) @ body) for k in ticks]
    messages.insert(41, drives.lost(340))
    bag = record(tmp_path / "bag", messages)
    evaluate(bag, "--source", "odometry", *ONE_RUN, *flags, "-o", tmp_path / "out")
    kept = np.array([3, *range(300, 340, 5), *range(341, 380, 5)])
    expected = np.column_stack([kept / 10, np.maximum(kept / 10, 29.5), kept * 0 + 4, kept * 0])
    for name in ("full", "mac_0"):
        tum = np.loadtxt(tmp_path / f"out/runs/{name}.tum")[:, :4] - [runs.START / 1e9, 0, 0, 0]
        np.testing.assert_allclose(tum, expected, atol=1e-5)
