"""Recognise the source of a bag by its message types, and find that source's topics."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import islice

from mac_ros.formats.bags.storage import Channel
from mac_ros.formats.sources import SOURCES, make_source
from mac_ros.formats.sources.base import Source, Topic
from mac_ros.formats.sources.fields import Message
from mac_ros.formats.sources.native import ODOMETRY
from mac_ros.formats.sources.settings import SourceSettings
from mac_ros.formats.sources.swarm_slam import INTER_ROBOT, KEYFRAME_ODOM

_NUMBER = re.compile(r"\s*[A-Za-z]?[0-9.]+\s*")  # a key or a time, as against a frame's name


def choose_topics(
    channels: Collection[Channel],
    messages: Callable[[Channel], Iterator[Message]],
    settings: SourceSettings,
) -> tuple[Source, dict[Channel, Topic]]:
    """The source and what it should read. A LookupError names the flag that would settle it."""
    streams = {
        channel
        for channel in channels
        if channel.type == ODOMETRY
        and not any(_NUMBER.fullmatch(m.child_frame_id) for m in islice(messages(channel), 20))
    }
    if settings.source == "native":  # the default, so the user may not have said
        settings = replace(settings, source=_recognise(channels, streams, settings))
    if settings.source == "swarm_slam":
        return _swarm(channels, settings)

    chosen: dict[Channel, Topic] = {}
    usual = make_source(SourceSettings(source=settings.source)).topics()
    given = {topic.role: getattr(settings, f"{topic.role}_topic") for topic in usual}
    if len(usual) == 1:
        given[usual[0].role] = settings.loop_closure_topic or settings.odometry_topic
    # Named topics go first, as they tell in which namespace to look for the others.
    for topic in sorted(usual, key=lambda topic: not given[topic.role]):
        fitting = [channel for channel in channels if channel.type == topic.type]
        if name := given[topic.role]:
            found = [c for c in fitting if c.topic.lstrip("/") == name.lstrip("/")]
            found = found or _named(fitting, name)
            if not found:
                raise LookupError(f"{_flag(topic)} {name} names no {topic.type} topic")
        else:
            if topic.type == ODOMETRY:
                stream = (settings.source, topic.role) == ("odometry", "odometry")
                fitting = [
                    c for c in fitting if (c in streams) == stream or c in _named([c], topic.name)
                ]
            found = _likely(fitting, topic, usual, chosen)
        if len(found) > 1:
            names = " or ".join(sorted(channel.topic for channel in found))
            raise LookupError(f"there is a choice of topics: pass {_flag(topic)} with {names}")
        if found:
            chosen.setdefault(found[0], replace(topic, name=found[0].topic))
    roles = {topic.role for topic in chosen.values()}
    if not chosen or (usual[0].type == ODOMETRY and "odometry" not in roles):
        raise LookupError(
            f"found no topic for the source {settings.source}: name the topics with "
            f"--odometry-topic and --loop-closure-topic, or another source with --source"
            + (" (--source odometry makes keyframes from plain odometry)" if streams else "")
        )
    return make_source(settings), chosen


def _recognise(
    channels: Collection[Channel], streams: set[Channel], settings: SourceSettings
) -> str:
    """Native factors if there are any, else the one stack whose types the bag holds."""
    names = [name for name in (settings.odometry_topic, settings.loop_closure_topic) if name]
    named = [channel for name in names for channel in _named(channels, name)]
    factors = [channel for channel in channels if channel.type == ODOMETRY]
    if not named and _named(factors, "odometry_factors"):
        return "native"
    types = {channel.type for channel in named or channels} - {ODOMETRY}
    stacks = [
        name
        for name in SOURCES
        if any(topic.type in types for topic in make_source(SourceSettings(source=name)).topics())
    ]
    if len(stacks) > 1:
        raise LookupError(f"there is a choice of sources: pass --source with {' or '.join(stacks)}")
    if stacks:
        return stacks[0]
    if settings.odometry_topic:
        plain = bool(_named(streams, settings.odometry_topic))
    else:
        plain = bool(streams) and not _named(factors, "odometry_factors")
    return (
        "odometry"
        if plain and _named(factors, names[-1] if settings.loop_closure_topic else "loop_closures")
        else "native"
    )


def _likely(
    fitting: list[Channel], topic: Topic, usual: list[Topic], chosen: dict[Channel, Topic]
) -> list[Channel]:
    """The channels that a topic left unnamed may be: by usual name, namespace, then type alone."""
    fitting = [channel for channel in fitting if channel not in chosen]
    others = [other for other in usual if other != topic and other.type == topic.type]
    found = _named(fitting, topic.name)
    if found:
        spaces = {channel.topic.rpartition("/")[0] for channel in chosen}
        beside = [channel for channel in found if channel.topic.rpartition("/")[0] in spaces]
        if beside or not others or len(_named([*fitting, *chosen], others[0].name)) < 2:
            return beside or found
        return [] if chosen else found  # those that there are belong to other robots
    if topic.optional and (chosen or any(_named(fitting, other.name) for other in others)):
        return []
    return [c for c in fitting if not any(_named([c], other.name) for other in others)]


def _swarm(
    channels: Collection[Channel], settings: SourceSettings
) -> tuple[Source, dict[Channel, Topic]]:
    """Every robot in the bag; the last number in a keyframe topic's name is the robot's."""
    keyframes = [channel.topic for channel in channels if channel.type == KEYFRAME_ODOM]
    patterns = {re.sub(r"[0-9]+(?=[^0-9]*$)", "{robot}", name) for name in keyframes}
    between = {channel.topic for channel in channels if channel.type == INTER_ROBOT}
    if not settings.odometry_topic and len(patterns) != 1:
        raise LookupError(
            "name the keyframe topics, as in --odometry-topic /r{robot}/keyframe_odom"
        )
    if not settings.loop_closure_topic and len(between) > 1:
        raise LookupError("there is a choice of topics: pass --loop-closure-topic")
    pattern = settings.odometry_topic or patterns.pop()
    found = replace(
        settings,
        odometry_topic=pattern,
        loop_closure_topic=settings.loop_closure_topic or min(between, default=""),
        robots=256 if "{robot}" in pattern else 1,
    )
    source = make_source(found)
    topics = {Channel("/" + topic.name.lstrip("/"), topic.type): topic for topic in source.topics()}
    chosen = {channel: topics[channel] for channel in channels if channel in topics}
    for flag, name, kind in [
        ("--odometry-topic", pattern, KEYFRAME_ODOM),
        ("--loop-closure-topic", settings.loop_closure_topic, INTER_ROBOT),
    ]:
        if name and not any(channel.type == kind for channel in chosen):
            raise LookupError(f"{flag} {name} names no {kind} topic")
    return source, chosen


def _named(channels: Collection[Channel], name: str) -> list[Channel]:
    """Those with this name, in any namespace unless the name is absolute."""
    if name.startswith("/"):
        return [channel for channel in channels if channel.topic.lstrip("/") == name[1:]]
    return [channel for channel in channels if f"/{channel.topic}".endswith(f"/{name}")]


def _flag(topic: Topic) -> str:
    return f"--{topic.role.replace('_', '-')}-topic"
