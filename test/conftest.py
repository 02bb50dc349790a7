import csv
import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

# Ubuntu 22.04's pytest is too old for the option `pythonpath`.
sys.path[:0] = [str(Path(__file__).parents[1]), str(Path(__file__).parent)]

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"
# The workers already fill the cores, and idle BLAS threads spin in every process that starts.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    from support.domain import reserve_domain

    config.add_cleanup(reserve_domain().close)


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all that the tests have imported


@pytest.fixture
def live(tmp_path):
    with pytest.importorskip("support.live", reason="needs ROS 2").Live(tmp_path) as session:
        yield session


@pytest.fixture
def blank_pictures(monkeypatch):
    """For tests of a report's figures: rendering its pictures takes longer than all else."""
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)


@pytest.fixture(scope="session")
def benchmark_graphs():
    """The folder of public benchmark graphs, which the project does not ship."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MAC_ROS_GRAPHS", default))
    if not (folder / "intel.g2o").exists():
        pytest.skip("set MAC_ROS_GRAPHS to a folder that tools/fetch_graphs.py has filled")
    return folder


@pytest.fixture(scope="session")
def reference(benchmark_graphs):
    """The results of the paper's code on the benchmark graphs: by graph, a row for each budget."""
    if not (path := benchmark_graphs / "reference.csv").exists():
        pytest.skip("the folder of benchmark graphs has no reference.csv")
    rows = {}
    for row in csv.DictReader(path.read_text().splitlines()):
        name = row.pop("graph")
        rows.setdefault(name, []).append({column: float(text) for column, text in row.items()})
    return rows
