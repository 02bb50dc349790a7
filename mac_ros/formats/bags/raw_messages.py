"""The raw messages in a bag's files, whatever their storage and compression.

The files are opened one by one, not through rosbags' AnyReader, which gives up on a whole bag
over a missing metadata.yaml or a type definition on a topic that we never read.
"""

import heapq
import re
import sqlite3
import sys
import tempfile
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from rosbags import rosbag1, rosbag2
from rosbags.interfaces import Connection
from rosbags.rosbag2.storage_mcap import McapReader, Schema
from ruamel.yaml import YAML

from mac_ros.errors import InputError
from mac_ros.formats.bags import MAGIC, SUFFIXES, storage_of

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

# How far a message may lie from its place in time in an MCAP file without an index. A recorder's
# callbacks swap messages by milliseconds; what is held back meanwhile costs memory.
_DISORDER_NANOSECONDS = 10 * 10**9
_DISORDER_BYTES = 64 << 20


class Channel(NamedTuple):
    topic: str
    type: str


@dataclass(frozen=True)
class BagFile:
    counts: dict[Channel, int]
    definitions: dict[str, str]  # by type, as .msg text; not for every type
    read: Callable[[Collection[Channel]], Iterator[tuple[Channel, int, bytes]]]  # in order of time
    ros1: bool = False


class _AnySchemas(dict[int, Schema]):
    """Hides from rosbags the schemas that it fails on, as of a type the recorder did not know."""

    def __setitem__(self, number: int, schema: Schema) -> None:
        readable = schema.encoding == "ros2msg"
        super().__setitem__(number, schema if readable else schema._replace(encoding="", data=""))


def open_files(path: Path, stack: ExitStack) -> list[BagFile]:
    """The parts of a bag, in order. They stay open as long as `stack`."""
    folder = path.parent if path.name == "metadata.yaml" else path
    return [_open(part, stack) for part in (_parts(folder) if folder.is_dir() else [path])]


def inflated(data: bytes) -> bytes:
    """A ROS 2 message without its own compression, if it has any."""
    return zstd.decompress(data) if data[:4] == MAGIC["zstd"] else data


def _parts(folder: Path) -> list[Path]:
    def number_order(part: Path) -> list[str]:
        return [piece.zfill(20) for piece in re.split(r"([0-9]+)", part.name)]

    metadata = folder / "metadata.yaml"
    if metadata.exists() and metadata.stat().st_size:  # a power cut or a full disk leaves it empty
        listed = YAML(typ="safe").load(metadata.read_bytes())["rosbag2_bagfile_information"]
        parts = [folder / Path(name).name for name in listed["relative_file_paths"]]
        if missing := [part.name for part in parts if not part.exists()]:
            raise InputError(f"{metadata} lists {missing[0]}, which is missing")
    else:
        found = {part for part in folder.iterdir() if part.name.endswith(SUFFIXES)}
        unpacked = {part.with_suffix("") for part in found}  # as `ros2 bag play` leaves them
        parts = sorted(found - unpacked, key=number_order)
    if not parts:
        raise InputError(f"{folder} is a folder but no bag: it holds no .mcap, .db3 or .bag file")
    return parts


def _open(path: Path, stack: ExitStack) -> BagFile:
    storage = storage_of(path)
    if storage == "zstd":
        plain = Path(stack.enter_context(tempfile.TemporaryDirectory()), path.stem)
        _unpack(path, plain)
        path, storage = plain, storage_of(plain)
    if storage == "sqlite":
        return _open_sqlite(path, stack)
    if storage not in ("mcap", "ros1"):
        raise ValueError(f"{path.name} does not begin as MCAP, SQLite or a ROS 1 bag does")
    reader = McapReader(path) if storage == "mcap" else rosbag1.Reader(path)
    if isinstance(reader, McapReader):
        reader.schemas = _AnySchemas()
    try:
        reader.open()
    except rosbag2.ReaderError as error:
        if "Profile is not ros2" not in str(error):
            raise
        raise InputError(
            f"{path} is an MCAP file whose profile is not ros2; of ROS 1, only .bag files are read"
        ) from None
    stack.callback(reader.close)
    totals = {c.id: c.msgcount for c in reader.connections}
    if isinstance(reader, McapReader) and not (
        any(totals.values()) and {c.msgtype for c in reader.connections} != {"__schemaless__"}
    ):
        reader.connections.clear()  # every part of an MCAP summary is optional
        reader.meta_scan()
        totals = reader.statistics.channel_message_counts if reader.statistics else {}
    channels = {c.id: Channel(c.topic, c.msgtype) for c in reader.connections}
    counts = dict.fromkeys(channels.values(), 0)
    for connection in reader.connections:
        counts[channels[connection.id]] += totals.get(connection.id, 0)

    def read(wanted: Collection[Channel]) -> Iterator[tuple[Channel, int, bytes]]:
        if connections := [c for c in reader.connections if channels[c.id] in wanted]:
            for connection, time, data in _in_order(reader, connections):
                yield channels[connection.id], time, data

    texts = {c.msgtype: c.msgdef.data for c in reader.connections if c.msgdef.format.name == "MSG"}
    return BagFile(counts, texts, read, ros1=storage == "ros1")


def _unpack(path: Path, plain: Path) -> None:
    """rosbag2 leaves the frame unended if the file's size is a multiple of 128 KiB.

    Every byte is there even so. If some are not, the reader of the content finds it cut short.
    """
    with zstd.open(path, "rb") as packed, plain.open("wb") as unpacked, suppress(EOFError):
        while block := packed.read1(1 << 20):  # read() would lose the last bytes to the error
            unpacked.write(block)


def _in_order(
    reader: McapReader | rosbag1.Reader, connections: list[Connection]
) -> Iterator[tuple[Connection, int, bytes]]:
    """Without a whole index, rosbags skips an MCAP file's chunks or refuses its order."""
    if not isinstance(reader, McapReader) or (
        reader.chunks and all(chunk.channel_count for chunk in reader.chunks)
    ):
        yield from reader.messages(connections)
        return
    held: list[tuple[int, int, Connection, bytes]] = []
    size = 0
    for number, (connection, time, data) in enumerate(reader.messages_scan(connections)):
        heapq.heappush(held, (time, number, connection, data))
        size += len(data)
        while held and (size > _DISORDER_BYTES or time - held[0][0] > _DISORDER_NANOSECONDS):
            due, _, connection, data = heapq.heappop(held)
            size -= len(data)
            yield connection, due, data
    yield from ((connection, time, data) for time, _, connection, data in sorted(held))


def _open_sqlite(path: Path, stack: ExitStack) -> BagFile:
    """Three queries of our own: rosbags fails on a type that the recorder could not describe."""
    unfinished = path.with_name(path.name + "-wal").exists()
    uri = path.resolve().as_uri() + ("?mode=ro" if unfinished else "?immutable=1")
    database = stack.enter_context(closing(sqlite3.connect(uri, uri=True)))
    channels = {
        n: Channel(*rest) for n, *rest in database.execute("SELECT id,name,type FROM topics")
    }
    counts = dict.fromkeys(channels.values(), 0)
    for number, count in database.execute("SELECT topic_id, count(*) FROM messages GROUP BY 1"):
        counts[channels[number]] += count
    texts = {}
    if database.execute("PRAGMA table_info(message_definitions)").fetchall():
        query = "SELECT topic_type, encoded_message_definition FROM message_definitions"
        texts = dict(database.execute(f"{query} WHERE encoding = 'ros2msg'"))

    def read(wanted: Collection[Channel]) -> Iterator[tuple[Channel, int, bytes]]:
        numbers = ",".join(str(int(n)) for n, channel in channels.items() if channel in wanted)
        query = f"SELECT topic_id, timestamp, data FROM messages WHERE topic_id IN ({numbers})"
        for number, time, data in database.execute(f"{query} ORDER BY timestamp, id"):
            yield channels[number], time, data

    return BagFile(counts, texts, read)
