"""Stream a bag's messages through a source."""

from collections import Counter
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from rosbags.typesys import Stores, get_types_from_msg, get_typestore
from rosbags.typesys.store import Typestore

from mac_ros.errors import InputError
from mac_ros.formats.bags.definitions import known_types
from mac_ros.formats.bags.raw_messages import Channel, inflated, open_files
from mac_ros.formats.bags.topics import TopicError, choose_topics
from mac_ros.sources.fields import Message
from mac_ros.sources.fixes import NAV_SAT_FIX
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Update

_BATCH = 2000  # messages between drains: enough to check in bulk, little to hold


class Bag:
    """The messages of a bag, open for as long as `stack` is."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self.path = path
        with self._explaining("it cannot be opened"):
            self._files = open_files(path, stack)
        self.counts: Counter[Channel] = sum((Counter(f.counts) for f in self._files), Counter())
        self._stores: dict[tuple[str, str], Typestore] = {}

    def messages(self, channels: Collection[Channel]) -> Iterator[tuple[Channel, int, Message]]:
        """Only these channels are decoded, so other types, known or not, do no harm."""
        with self._explaining("it cannot be read to its end"):
            for file in self._files:
                for channel, time, data in file.read(channels):
                    try:
                        store = self._store(channel.type, file.definitions.get(channel.type, ""))
                        if file.ros1:
                            message = store.deserialize_ros1(data, channel.type)
                        else:
                            message = store.deserialize_cdr(inflated(data), channel.type)
                    except Exception as error:
                        raise InputError(
                            f"{self.path}: the message on {channel.topic} at {time / 1e9:.3f} s is "
                            f"damaged, or is not the {channel.type} that mac_ros knows"
                        ) from error
                    yield channel, time, message

    def _store(self, type_name: str, definition: str) -> Typestore:
        """The bag's own definition where it has one, since versions of a stack may differ."""
        if not definition:
            return known_types()
        if (type_name, definition) not in self._stores:
            store = get_typestore(Stores.EMPTY)
            store.register(get_types_from_msg(definition, type_name))
            standard = known_types().fielddefs
            store.register({k: v for k, v in standard.items() if k not in store.fielddefs})
            self._stores[type_name, definition] = store
        return self._stores[type_name, definition]

    @contextmanager
    def _explaining(self, failure: str) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except OSError as error:
            raise InputError(f"cannot read {self.path}: {error.strerror or error}") from error
        except Exception as error:  # damage comes out of the readers as errors of any kind
            cause = " ".join(str(error).split())[:200].rstrip(".") or type(error).__name__
            raise InputError(
                f"{self.path} is a damaged bag: {failure} ({cause}). If the recording was cut "
                "short, try `mcap recover`, `ros2 bag reindex` or `rosbag reindex`"
            ) from error


def read_updates(path: Path, settings: SourceSettings) -> Iterator[Update]:
    with ExitStack() as stack:
        bag = Bag(path, stack)
        try:
            source, topics = choose_topics(
                sorted(bag.counts),
                lambda channel: (m for *_, m in bag.messages([channel])),
                settings,
            )
        except TopicError as error:
            listing = (f"{c.topic} ({c.type}, {n:,})" for c, n in sorted(bag.counts.items()))
            held = "; ".join(listing) or "no messages"
            raise InputError(f"{path}: {error}. The bag holds: {held}") from None
        now = 0
        for number, (channel, time, message) in enumerate(bag.messages(topics), 1):
            now = max(now, time)  # the parts of a split bag may overlap
            try:
                source.receive(topics[channel], message, now)
            except AttributeError as error:
                cause = f"{channel.type} on {channel.topic} lacks a field that mac_ros needs"
                raise InputError(f"{path}: {cause} ({error})") from error
            if number % _BATCH == 0:
                yield from source.drain_by_time()
        source.finish()
        yield from source.drain_by_time()
        fixes = sorted(channel.topic for channel in bag.counts if channel.type == NAV_SAT_FIX)
        if len(fixes) > 1 and not settings.gps_topic:
            warning = f"no GPS fixes are used: pass --gps-topic with {' or '.join(fixes)}"
            yield Update(time=now, warnings=[warning])
        if source.pending:
            warning = f"{source.pending:,} closures name a time that the odometry never reaches"
            yield Update(time=now, warnings=[warning])
