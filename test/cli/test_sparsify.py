import json
import random
import subprocess
import sys

import numpy as np
import pytest
from support.batch_oracle import gtsam_optimum
from support.command import environment
from support.streets import slipped

from benchmarks import faulty
from mac_ros.cli.main import main
from mac_ros.evaluation import worlds
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import index_poses

WORLD = worlds.manhattan(300, closures=100)
DIAGNOSTICS = {"lambda2", "upper_bound", "poses", "loop_closures_seen", "retained", "budget"}
DIAGNOSTICS |= {"components", "rejected", "solve_seconds"}


@pytest.fixture
def sparsify(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write_g2o("in.g2o", WORLD.edges, WORLD.truth, ["FIX 0", "VERTEX_XY 900 1 2"])

    def sparsify(flags, path="in.g2o"):
        assert main(["sparsify", str(path), "--json", *flags.split()]) == 0
        return json.loads(capsys.readouterr().out)

    return sparsify


def dense_lambda2(edges):
    keys, i, j = index_poses(edges)
    incidence = np.eye(len(keys))[i] - np.eye(len(keys))[j]
    return np.linalg.eigvalsh(incidence.T * edges["weight"] @ incidence)[1]


@pytest.mark.parametrize(
    ("flags", "kept"),
    [
        ("--budget 0", 0),
        ("--budget 29%", 29),
        ("--budget 5000 --method madow", 100),
        ("--growth-rate 0.05", 15),
        ("--policy fraction", 20),
        ("--online --every 50 --budget 29%", 29),
        ("--online --every 70 --policy growth --growth-rate 0.05", 15),
    ],
)
def test_the_report_describes_the_output(sparsify, flags, kept):
    report = sparsify(f"-o out.g2o {flags}")
    result = read_recording("out.g2o")
    assert report.keys() >= DIAGNOSTICS and ("evictions" in report) == ("--online" in flags)
    assert (report["poses"], report["loop_closures_seen"], report["retained"]) == (300, 100, kept)
    assert np.bincount(result.edges["closure"], minlength=2).tolist() == [299, kept]
    assert np.isin(result.edges["id"], WORLD.edges["id"]).all()
    assert report["lambda2"] == pytest.approx(dense_lambda2(result.edges), rel=1e-5)
    assert len(result.vertices.keys) == 300
    assert result.other_records == ["VERTEX_XY 900 1 2", "FIX 0"]


def test_connectivity_implies_its_policy(sparsify):
    report = sparsify("--connectivity 0.8 -o out.g2o")
    assert report["retained"] < 100
    assert dense_lambda2(read_recording("out.g2o").edges) >= 0.8 * dense_lambda2(WORLD.edges)


@pytest.mark.parametrize("flags", ["", "--method even", "--online"])
def test_the_order_of_lines_does_not_matter(sparsify, tmp_path, flags):
    lines = (tmp_path / "in.g2o").read_text().splitlines(keepends=True)
    random.Random(0).shuffle(lines)
    (tmp_path / "shuffled.g2o").write_text("".join(lines))
    sparsify(f"--budget 20 -o a.g2o {flags}")
    sparsify(f"--budget 20 -o b.g2o {flags}", "shuffled.g2o")
    assert (tmp_path / "a.g2o").read_text() == (tmp_path / "b.g2o").read_text()


def test_a_bag_gives_the_figures_of_its_file(sparsify):
    assert main(["convert", "in.g2o", "bag"]) == 0
    from_bag, from_file = sparsify("--budget 20", "bag"), sparsify("--budget 20")
    assert from_bag["lambda2"] == pytest.approx(from_file["lambda2"])


@pytest.mark.parametrize("mode", ["", "--online"])
def test_reports_what_it_rejected_and_why(sparsify, mode):
    world = worlds.fooled(WORLD, 0.05)
    write_g2o("in.g2o", world.edges)
    report = sparsify(f"{mode} --budget 30 -o out.g2o")
    false = world.edges[np.isin(world.edges["id"], world.false_ids)]
    named = {(int(each["from"]), int(each["to"])) for each in report["rejections"]}
    assert named and named <= set(false[["source", "target"]].tolist())
    assert report["rejected"] == len(named) and all(r["reason"] for r in report["rejections"])
    assert not np.isin(
        read_recording("out.g2o").edges["id"],
        read_recording("in.g2o").edges["id"][np.isin(world.edges["id"], world.false_ids)],
    ).any()
    assert not sparsify(f"{mode} --budget 30 --no-screen{' --no-judge-closures' * bool(mode)}")[
        "rejected"
    ]


@pytest.mark.parametrize("mode", ["", "--online"])
def test_slipped_odometry_is_named_and_written_loosened(sparsify, mode):
    write_g2o("in.g2o", slipped(worlds.laps(3, 80), 40, (0, 0, 0.8)))
    [stretch] = sparsify(f"{mode} --budget 30 -o out.g2o")["loosened_odometry"]
    edges = read_recording("out.g2o").edges
    loose = edges["source"][edges["weight"] < 1000].tolist()
    assert 40 in loose and loose == list(range(int(stretch["from"]), int(stretch["to"])))


@pytest.mark.parametrize("mode", ["", "--online"])
def test_a_heading_sigma_implies_its_policy(sparsify, capsys, mode):
    report = sparsify(f"{mode} --heading-sigma 0.03")
    assert 0.027 < report["heading_sigma"] <= 0.0306 and 0 < report["retained"] < 100
    assert main(["sparsify", "in.g2o", "--heading-sigma", "0.001", *mode.split()]) == 0
    assert "out of reach" in capsys.readouterr().err


@pytest.mark.parametrize("mode", [[], ["--online"]])
def test_judges_without_gtsam(sparsify, mode):
    write_g2o("in.g2o", worlds.fooled(WORLD, 0.05).edges)
    code = "import sys; sys.modules['gtsam'] = None\n"
    code += "from mac_ros.cli.main import main; sys.exit(main())"
    command = [sys.executable, "-c", code, "sparsify", "in.g2o", "--json", *mode]
    output = subprocess.check_output(command, env=environment(), text=True)
    assert json.loads(output)["rejected"] == sparsify(" ".join(mode))["rejected"] == 5


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--budget -1", "a budget is"),
        ("--budget 0.2", "a budget is"),
        ("--budget 101%", "a budget is"),
        ("--connectivity 1.5", "--connectivity must be at most 1"),
        ("--budget 5 --policy growth", "cannot go with --policy growth"),
        ("--budget 5 --connectivity 0.9", "cannot go with --budget"),
        ("--every 10", "--every applies only with --online"),
        ("--irrevocable", "--irrevocable applies only with --online"),
        ("--method naive --effort 3", "--effort applies only"),
        ("--method naive --connectivity 0.9", "--method applies only"),
        ("--json -o -", "both want standard output"),
        ("--online --every 0", "at least 1"),
        ("-o in.g2o/out.g2o", "cannot write in.g2o/out.g2o"),
    ],
)
@pytest.mark.usefixtures("sparsify")
def test_flags_that_cannot_work_are_refused(capsys, flags, cause):
    assert main(["sparsify", "in.g2o", *flags.split()]) == 1
    assert cause in capsys.readouterr().err.splitlines()[-1]


def test_full_graphs_have_the_reference_lambda2(sparsify, benchmark_graphs, reference):
    for name, rows in reference.items():
        report = sparsify(
            "--budget 100% --method naive --no-screen", benchmark_graphs / f"{name}.g2o"
        )
        assert report["lambda2"] == pytest.approx(rows[-1]["full"], rel=1e-5), name


@pytest.mark.parametrize("mode", ["", "--online --every 20"])
@pytest.mark.parametrize("world", [WORLD, worlds.grid3d(5)], ids=["2d", "3d"])
def test_a_folded_graph_gives_the_full_solution_and_is_no_more_certain(sparsify, mode, world):
    write_g2o("whole.g2o", world.edges, world.truth)
    sparsify(f"{mode} --budget 10 -o plain.g2o", "whole.g2o")
    sparsify(f"{mode} --budget 10 --fold -o folded.g2o", "whole.g2o")
    plain, folded = (read_recording(name).edges for name in ("plain.g2o", "folded.g2o"))
    assert folded[["source", "target"]].tolist() == plain[["source", "target"]].tolist()
    full = gtsam_optimum(world.edges, world.truth, 3.0)[0]
    near, far = (np.abs(gtsam_optimum(e, world.truth)[0] - full).max() for e in (folded, plain))
    assert near < 0.005 and far > 0.1
    assert np.linalg.eigvalsh(plain["information"] - folded["information"]).min() > -1e-3


def test_the_learnt_noise_is_reported_with_a_warning(sparsify, capsys):
    write_g2o("bold.g2o", faulty.misstated(WORLD, 0.1, 1).edges)
    report = sparsify("--budget 10", "bold.g2o")
    [odometry] = [each for each in report["noise"] if each["sensor"] == "odometry"]
    assert odometry["translation"] == pytest.approx(10, rel=0.3)
    assert main(["sparsify", "bold.g2o"]) == 0
    assert "default_sigma_translation" in capsys.readouterr().err
    assert main(["sparsify", "bold.g2o", "--fold"]) != 0
    assert "give -o" in capsys.readouterr().err


@pytest.mark.parametrize("options", [["--fold"], ["--fold", "--online"]])
def test_folding_leaves_out_a_rejected_prior_and_restates_the_others(tmp_path, options):
    gtsam, rng = pytest.importorskip("gtsam"), np.random.default_rng(0)
    places = np.column_stack([np.full(60, 500.0), np.arange(60)]) + rng.normal(0, 0.3, (60, 2))
    lines = [f"VERTEX_SE2 {k} {k} 0 0" for k in range(60)]
    lines += [f"EDGE_SE2 {k} {k + 1} {rng.normal(1, 0.1)} 0 0 100 0 0 100 0 1e4" for k in range(59)]
    lines += [f"EDGE_PRIOR_SE2_XY {k} {x} {y} 11 0 11" for k, (x, y) in enumerate(places)]
    lines += ["EDGE_PRIOR_SE2 0 500 0 1.57 1 0 0 1 0 100"]
    false = "EDGE_PRIOR_SE2_XY 30 540 30 11 0 11"
    (tmp_path / "in.g2o").write_text("\n".join([*lines, false]))
    out = tmp_path / "out.g2o"
    assert main(["sparsify", str(tmp_path / "in.g2o"), "-o", str(out), *options]) == 0
    priors = read_recording(out).absolute
    assert len(priors) == 61 and np.abs(priors["pose"][:, 0] - 500).max() < 2
    assert priors["information"][:, 0, 0].max() <= 11
    graph, vertices = gtsam.readG2o(str(out), False)
    assert graph.size() == 59 and graph.error(vertices) < 1e-9
    solved = [vertices.atPose2(key).translation() for key in priors["target"].tolist()]
    np.testing.assert_allclose(priors["pose"][:, :2], solved, atol=1e-9)
