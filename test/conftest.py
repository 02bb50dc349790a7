import os
from pathlib import Path

import pytest
from hypothesis import settings
from support.domain import reserve_domain

os.environ["ROS_AUTOMATIC_DISCOVERY_RANGE"] = "LOCALHOST"

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_configure(config):
    config.add_cleanup(reserve_domain().close)


@pytest.fixture
def live(tmp_path):
    with pytest.importorskip("support.live", reason="needs ROS 2").Live(tmp_path) as session:
        yield session


@pytest.fixture(scope="session")
def benchmark_graphs():
    """The folder of public benchmark graphs, which the project does not ship."""
    default = Path(__file__).resolve().parents[2] / "shared" / "data"
    folder = Path(os.environ.get("MAC_ROS_GRAPHS", default))
    if not (folder / "intel.g2o").exists():
        pytest.skip("set MAC_ROS_GRAPHS to a folder with the benchmark graphs")
    return folder
