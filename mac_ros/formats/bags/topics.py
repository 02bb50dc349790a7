"""Recognise the source of a bag by its message types, and find that source's topics."""

import re
from collections.abc import Callable, Collection, Iterator
from dataclasses import replace
from itertools import islice

from mac_ros.errors import InputError
from mac_ros.formats.bags.raw_messages import Channel
from mac_ros.sources import SOURCES, make_source
from mac_ros.sources.fields import Message
from mac_ros.sources.fixes import NAV_SAT_FIX
from mac_ros.sources.native import ODOMETRY
from mac_ros.sources.settings import SourceSettings
from mac_ros.sources.source import Source, Topic
from mac_ros.sources.swarm_slam import INTER_ROBOT, KEYFRAME_ODOM

_NUMBER = re.compile(r"\s*[A-Za-z]?[0-9.]+\s*")  # a key or a time, as against a frame's name


class TopicError(InputError):
    """The bag offers a choice of topics, or none. The message names the flag that settles it."""


def choose_topics(
    channels: list[Channel],
    messages: Callable[[Channel], Iterator[Message]],
    settings: SourceSettings,
) -> tuple[Source, dict[Channel, Topic]]:
    """The source, and which of its topics each channel that it should read stands for."""
    source, chosen = _stack_topics(channels, messages, settings)
    fixes = [channel for channel in channels if channel.type == NAV_SAT_FIX]
    if name := settings.gps_topic:
        for topic in source.gps_topics():
            found = _named(fixes, "/" + topic.name.lstrip("/")) or _named(fixes, topic.name)
            if len(found) > 1:
                names = " or ".join(channel.topic for channel in found)
                raise TopicError(f"there is a choice of topics: pass --gps-topic with {names}")
            chosen.update(dict.fromkeys(found, topic))
        if name != "none" and not any(topic.role == "gps" for topic in chosen.values()):
            raise TopicError(f"--gps-topic {name} names no {NAV_SAT_FIX} topic")
    elif len(fixes) == 1:
        source = make_source(replace(source.settings, gps_topic=fixes[0].topic))
        chosen[fixes[0]] = source.gps_topics()[0]
    return source, chosen


def _stack_topics(
    channels: list[Channel],
    messages: Callable[[Channel], Iterator[Message]],
    settings: SourceSettings,
) -> tuple[Source, dict[Channel, Topic]]:
    streams = [
        channel
        for channel in channels
        if channel.type == ODOMETRY
        and not any(_NUMBER.fullmatch(m.child_frame_id) for m in islice(messages(channel), 20))
    ]
    if settings.source == "native":  # the default, so the user may not have said
        settings = replace(settings, source=_recognise(channels, streams, settings))
    if settings.source == "swarm_slam":
        return _swarm(channels, settings)
    chosen = _match(channels, streams, settings)
    roles = {topic.role for topic in chosen.values()}
    if not roles or (settings.source in ("native", "odometry") and "odometry" not in roles):
        raise TopicError(
            f"found no topics for the source {settings.source}: name them with --odometry-topic "
            "and --loop-closure-topic, or another source with --source"
            + (" (--source odometry makes keyframes from plain odometry)" if streams else "")
        )
    return make_source(settings), chosen


def _match(
    channels: list[Channel], streams: list[Channel], settings: SourceSettings
) -> dict[Channel, Topic]:
    usual = _usual_topics(settings.source)
    given = {"odometry": settings.odometry_topic, "loop_closure": settings.loop_closure_topic}
    if len(usual) == 1:
        given[usual[0].role] = settings.loop_closure_topic or settings.odometry_topic
    chosen: dict[Channel, Topic] = {}
    # Named topics go first, as they tell in which namespace to look for the others.
    for topic in sorted(usual, key=lambda topic: not given[topic.role]):
        flag = f"--{topic.role.replace('_', '-')}-topic"
        fitting = [channel for channel in channels if channel.type == topic.type]
        if name := given[topic.role]:
            found = _named(fitting, "/" + name.lstrip("/")) or _named(fitting, name)
            if not found:
                raise TopicError(f"{flag} {name} names no {topic.type} topic")
        else:
            wants_stream = (settings.source, topic.role) == ("odometry", "odometry")
            misfits = {c for c in fitting if (c in streams) != wants_stream}
            misfits -= set(_named(fitting, topic.name))  # the source will say what is wrong
            partner = next((other for other in usual if other != topic), None)
            found = _likely([c for c in fitting if c not in misfits], topic, partner, chosen)
        if len(found) > 1:
            names = " or ".join(channel.topic for channel in found)
            raise TopicError(f"there is a choice of topics: pass {flag} with {names}")
        if found:
            chosen.setdefault(found[0], replace(topic, name=found[0].topic))
    return chosen


def _recognise(channels: list[Channel], streams: list[Channel], settings: SourceSettings) -> str:
    """Native factors if there are any, else the one stack whose types the bag holds."""
    odometry, closures = settings.odometry_topic, settings.loop_closure_topic
    named = [channel for name in (odometry, closures) if name for channel in _named(channels, name)]
    if not named and _named(channels, "odometry_factors"):
        return "native"
    types = {channel.type for channel in named or channels} - {ODOMETRY}
    stacks = [name for name in SOURCES if any(t.type in types for t in _usual_topics(name))]
    if len(stacks) > 1:
        raise TopicError(f"there is a choice of sources: pass --source with {' or '.join(stacks)}")
    if stacks:
        return stacks[0]
    plain = _named(streams, odometry) if odometry else streams
    return "odometry" if plain and _named(channels, closures or "loop_closures") else "native"


def _likely(
    fitting: list[Channel], topic: Topic, partner: Topic | None, chosen: Collection[Channel]
) -> list[Channel]:
    """What a topic left unnamed may be: by its usual name and namespace, or else by type alone."""
    partners = _named(fitting, partner.name) if partner else []
    found = [channel for channel in _named(fitting, topic.name) if channel not in chosen]
    if found and chosen:
        beside = [c for c in found if _namespace(c) in map(_namespace, chosen)]
        return beside or [c for c in found if _namespace(c) not in map(_namespace, partners)]
    if found or (topic.optional and (chosen or partners)):
        return found
    return [channel for channel in fitting if channel not in (*partners, *chosen)]


def _swarm(
    channels: Collection[Channel], settings: SourceSettings
) -> tuple[Source, dict[Channel, Topic]]:
    """Every robot in the bag; the last number in a keyframe topic's name is the robot's."""
    keyframes = [channel.topic for channel in channels if channel.type == KEYFRAME_ODOM]
    patterns = {re.sub(r"[0-9]+(?=[^0-9]*$)", "{robot}", name) for name in keyframes}
    between = {channel.topic for channel in channels if channel.type == INTER_ROBOT}
    if not settings.odometry_topic and len(patterns) != 1:
        raise TopicError("name the keyframe topics, as in --odometry-topic /r{robot}/keyframe_odom")
    if not settings.loop_closure_topic and len(between) > 1:
        raise TopicError("there is a choice of topics: pass --loop-closure-topic")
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
            raise TopicError(f"{flag} {name} names no {kind} topic")
    return source, chosen


def _named(channels: Collection[Channel], name: str) -> list[Channel]:
    """Those with this name, in any namespace unless the name is absolute."""
    if name.startswith("/"):
        return [channel for channel in channels if channel.topic.lstrip("/") == name[1:]]
    return [channel for channel in channels if f"/{channel.topic}".endswith(f"/{name}")]


def _namespace(channel: Channel) -> str:
    return channel.topic.rpartition("/")[0]


def _usual_topics(source: str) -> list[Topic]:
    return make_source(SourceSettings(source=source)).topics()
