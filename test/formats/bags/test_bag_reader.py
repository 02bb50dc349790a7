import itertools
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import mcap.writer
import pytest
from rosbags import rosbag1
from rosbags.convert import convert
from support import stacks
from support.bags import assert_measures, record, record_as_humble

from mac_ros.errors import InputError, MacRosError
from mac_ros.formats.bags import is_bag, read_bag, write_bag
from mac_ros.formats.bags.definitions import blank_message, known_types
from mac_ros.formats.bags.raw_messages import zstd
from mac_ros.formats.reading import read_recording

RUN = stacks.SPATIAL
MESSAGES = list(stacks.native(RUN, blank_message))


def data_file(folder):
    return next(path for path in folder.iterdir() if path.suffix != ".yaml")


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", ["NONE", "FILE", "MESSAGE"])
def test_folders_and_single_files_compressed_or_not(storage, compression, tmp_path):
    folder = record(tmp_path / "bag", MESSAGES, storage, compression)
    for path in (folder, folder / "metadata.yaml", data_file(folder)):
        assert_measures(read_recording(path).edges, RUN)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
def test_a_bag_is_known_by_its_content(storage, tmp_path):
    odd = data_file(record(tmp_path / "bag", MESSAGES, storage)).rename(tmp_path / "run #1?")
    assert_measures(read_recording(odd).edges, RUN)
    (tmp_path / "graph").write_text("EDGE_SE2")
    assert not is_bag(tmp_path / "graph")


@pytest.mark.parametrize("listed", [True, False])
def test_a_split_bag_is_read_in_order(listed, tmp_path):
    folder, names = tmp_path / "split", [f"run_{n}.mcap" for n in range(12)]
    folder.mkdir()
    for n, name in enumerate(names):
        data_file(record(tmp_path / str(n), MESSAGES[7 * n : 7 * n + 7])).rename(folder / name)
    if listed:
        text = f"rosbag2_bagfile_information: {{relative_file_paths: {names}}}"
        (folder / "metadata.yaml").write_text(text)
    updates = list(read_bag(folder))
    assert [stamp for update in updates for stamp in update.added["stamp"]] == [
        m.stamp for m in RUN
    ]
    assert all(0 <= update.time - update.added["stamp"][0] < 7 for update in updates)


@pytest.mark.parametrize("case", ["native", "kimera_both", "rtabmap"])
def test_ros1_bags(case, tmp_path):
    case = stacks.CASES[case]
    folder = record(tmp_path / "bag", case.encode(case.run, blank_message))
    convert(
        srcs=[folder],
        dst=tmp_path / "run.bag",
        dst_storage="mcap",
        dst_version=8,
        compress="lz4",
        compress_mode="file",
        default_typestore=None,
        typestore=None,
        exclude_topics=[],
        include_topics=[],
        exclude_msgtypes=[],
        include_msgtypes=[],
    )
    with rosbag1.Reader(tmp_path / "run.bag") as reader:
        assert all("uint32 seq" in connection.msgdef.data for connection in reader.connections)
    assert_measures(read_recording(tmp_path / "run.bag").edges, case.run)


def test_an_mcap_of_another_writer_with_unknown_types(tmp_path):
    with (tmp_path / "run.mcap").open("wb") as file:
        writer = mcap.writer.Writer(file, chunk_size=5000)
        writer.start(profile="ros2")
        for encoding, text in [("unknown", b""), ("ros2msg", b"no ! sense"), ("jsonschema", b"{}")]:
            schema = writer.register_schema("odd/msg/Thing", encoding, text)
            writer.add_message(writer.register_channel(f"/{encoding}", "x", schema), 1, b"?", 1)
        schema = writer.register_schema(stacks.ODOMETRY, "ros2msg", b"")
        channels = {m[0]: None for m in MESSAGES}
        channels = {name: writer.register_channel(f"/{name}", "cdr", schema) for name in channels}
        for topic, kind, time, message in MESSAGES:
            data = bytes(known_types().serialize_cdr(message, kind))
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
    assert_measures(read_recording(tmp_path / "run.mcap").edges, RUN)


LAYOUTS = {
    "no chunks": {"use_chunking": False},
    "no indexes": {"index_types": mcap.writer.IndexType.NONE},
    "no message indexes": {"index_types": mcap.writer.IndexType.CHUNK},
}
SUMMARIES = {
    "whole summary": {},
    "no statistics": {"use_statistics": False},
    "no channels": {"repeat_channels": False},
    "no schemas": {"repeat_schemas": False},
    "no summary": dict.fromkeys(
        ["use_statistics", "repeat_channels", "repeat_schemas", "use_summary_offsets"], False
    ),
}


@pytest.mark.parametrize(("layout", "summary"), list(itertools.product(LAYOUTS, SUMMARIES)))
def test_an_mcap_without_its_optional_parts_is_read_in_order_of_time(layout, summary, tmp_path):
    dated = [(topic, kind, time + n, m) for n, (topic, kind, time, m) in enumerate(MESSAGES)]
    swapped = [m for k in range(0, len(dated), 3) for m in reversed(dated[k : k + 3])]
    with (tmp_path / "run.mcap").open("wb") as file:
        writer = mcap.writer.Writer(file, chunk_size=5000, **LAYOUTS[layout], **SUMMARIES[summary])
        writer.start(profile="ros2")
        schema = writer.register_schema(stacks.ODOMETRY, "ros2msg", b"")
        names = sorted({topic for topic, *_ in dated})
        channels = {name: writer.register_channel(f"/{name}", "cdr", schema) for name in names}
        for topic, kind, time, message in swapped:
            data = bytes(known_types().serialize_cdr(message, kind))
            writer.add_message(channels[topic], time, data, time)
        writer.finish()
    recording = read_recording(tmp_path / "run.mcap")
    assert_measures(recording.edges, RUN)
    assert [update.time for update in recording.log] == [time for _, _, time, _ in dated]


@pytest.mark.parametrize("blocks", [1, 9])
def test_a_zstd_frame_that_was_never_ended_is_read_if_it_is_whole(blocks, tmp_path):
    file, block = data_file(record(tmp_path / "bag", MESSAGES, "SQLITE3")), 128 << 10
    with closing(sqlite3.connect(file)) as database:
        database.execute("CREATE TABLE padding (data)")
        while (size := file.stat().st_size) < blocks * block or size % block:
            database.execute("INSERT INTO padding VALUES (randomblob(3000))")
            database.commit()

    def read(content):
        unended = zstd.ZstdCompressor().compress(content, zstd.ZstdCompressor.FLUSH_BLOCK)
        (tmp_path / "run.db3.zstd").write_bytes(unended)
        return read_recording(tmp_path / "run.db3.zstd")

    assert_measures(read(file.read_bytes()).edges, RUN)
    with pytest.raises(InputError, match="damaged bag"):
        read(file.read_bytes()[:-4096])


def test_sqlite_with_a_type_that_the_recorder_could_not_describe(tmp_path):
    folder = record(tmp_path / "bag", MESSAGES, "SQLITE3")
    with closing(sqlite3.connect(data_file(folder))) as database:
        database.executescript(
            "INSERT INTO topics VALUES (9, '/odd', 'odd/msg/Thing', 'cdr', '', '');"
            "INSERT INTO message_definitions VALUES (9, 'odd/msg/Thing', 'unknown', '', '');"
            "INSERT INTO messages VALUES (9999, 9, 1, x'00');"
        )
    assert_measures(read_recording(folder).edges, RUN)


@pytest.mark.parametrize("storage", ["MCAP", "SQLITE3"])
@pytest.mark.parametrize("compression", ["NONE", "FILE"])
@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.9])
def test_a_bag_cut_short_gives_one_clear_line(storage, compression, share, tmp_path):
    file = data_file(record(tmp_path / "bag", MESSAGES, storage, compression))
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(InputError, match=r"^\S+bag is a damaged bag: [^\n]*$"):
        read_recording(tmp_path / "bag")


def test_a_damaged_message_is_named(tmp_path):
    folder = record_as_humble(tmp_path / "bag", MESSAGES)
    with closing(sqlite3.connect(data_file(folder))) as database:
        database.executescript("UPDATE messages SET data = x'00010000ff' WHERE id = 40")
    with pytest.raises(InputError, match=r"message on /\w+_factors at 17\S+ s is damaged"):
        read_recording(folder)


def test_a_missing_part_and_an_empty_folder(tmp_path):
    folder = record(tmp_path / "bag", MESSAGES)
    shutil.move(data_file(folder), tmp_path / "elsewhere")
    with pytest.raises(InputError, match=r"lists bag\.mcap, which is missing"):
        read_recording(folder)
    (folder / "metadata.yaml").unlink()
    with pytest.raises(InputError, match="is a folder but no bag"):
        read_recording(folder)


def test_a_folder_with_empty_metadata_and_an_unpacked_copy_is_read_once(tmp_path):
    folder = record(tmp_path / "bag", MESSAGES, "SQLITE3", "FILE")
    packed = data_file(folder)
    packed.with_suffix("").write_bytes(zstd.decompress(packed.read_bytes()))
    (folder / "metadata.yaml").write_text("")
    assert sum(len(update.added) for update in read_bag(folder)) == len(RUN)


@pytest.mark.parametrize("version", ["0.9.23", "0.11.5", "0.12.0"])
def test_a_rosbags_beyond_the_bounds_of_setup_py_is_named(version, tmp_path, monkeypatch):
    folder = record(tmp_path / "bag", MESSAGES)
    edges = read_recording(folder).edges
    (info := tmp_path / "site/rosbags.egg-info").mkdir(parents=True)
    (info / "PKG-INFO").write_text(f"Name: rosbags\nVersion: {version}\n")
    monkeypatch.syspath_prepend(info.parent)
    for use in (lambda: read_recording(folder), lambda: write_bag(tmp_path / "new", edges)):
        with pytest.raises(MacRosError, match=f"rosbags {version}: run pip") as refusal:
            use()
    assert "' apsw" in str(refusal.value)  # which older releases did not bring
    requirement = str(refusal.value).split("'")[1]
    assert f'"{requirement}"' in (Path(__file__).parents[3] / "setup.py").read_text()


def test_an_mcap_of_another_profile_is_not_called_damaged(tmp_path):
    with (tmp_path / "run.mcap").open("wb") as file:
        writer = mcap.writer.Writer(file)
        writer.start(profile="ros1")
        writer.finish()
    with pytest.raises(InputError, match=r"run\.mcap is an MCAP file whose profile is not ros2"):
        read_recording(tmp_path / "run.mcap")
