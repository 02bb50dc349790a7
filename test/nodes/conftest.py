import pytest


@pytest.fixture
def live(tmp_path):
    with pytest.importorskip("support.live", reason="needs ROS 2").Live(tmp_path) as session:
        yield session
