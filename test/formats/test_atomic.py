import os

import pytest

from mac_ros.errors import InputError
from mac_ros.formats.atomic import atomic_path, write_text


def test_an_interrupted_write_leaves_the_old_file_and_nothing_else(tmp_path):
    def pieces():
        yield "new"
        raise KeyboardInterrupt

    (tmp_path / "a").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        write_text(tmp_path / "a", pieces())
    assert os.listdir(tmp_path) == ["a"]
    assert (tmp_path / "a").read_text() == "old"


def test_links_and_permissions_survive(tmp_path):
    (tmp_path / "a").touch(0o600)
    (tmp_path / "link").symlink_to("a")
    write_text(tmp_path / "link", "new")
    assert (tmp_path / "link").is_symlink()
    assert (tmp_path / "a").read_text() == "new"
    assert (tmp_path / "a").stat().st_mode & 0o777 == 0o600


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        write_text(tmp_path / "pipe", "text")
        assert reader.read() == "text"


def test_a_folder_with_content_is_never_replaced(tmp_path):
    write_text(tmp_path / "folder" / "precious", "old")
    with pytest.raises(InputError, match="cannot write"), atomic_path(tmp_path / "folder") as draft:
        draft.mkdir()
    assert (tmp_path / "folder" / "precious").read_text() == "old"
