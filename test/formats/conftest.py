import pytest

from mac_ros.formats.reading import InputSettings, read_recording


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("graphs") / "graph.g2o"

    def read(content, **settings):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_recording(path, InputSettings(**settings))

    return read
