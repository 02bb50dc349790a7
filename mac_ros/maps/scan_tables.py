"""What a front end and a back end are told about the keyframes of a map that forgets."""

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.graph.moments import MOMENT, reckoned_from, share_out_times
from mac_ros.graph.placement import stamps_of
from mac_ros.graph.stamps import pose_stamps
from mac_ros.maps.sent_keys import SentKeys, aliases_of
from mac_ros.online.published import Published
from mac_ros.sources.source import Source

# docs/online.md describes this table.
SCAN = np.dtype([("key", "<u8"), ("stamp", "<i8"), ("since", "<i8"), ("until", "<i8")])


def moments_of(keys: KeyArray, published: Published, source: Source) -> np.ndarray:
    """Of ascending keys. A source that has no stream of odometry knows only what the edges say."""
    moments = source.moments(keys)
    if moments is None:
        moments, graph = np.zeros(len(keys), MOMENT), published.graph()
        moments["key"] = keys
        moments["stamp"] = pose_stamps(graph, keys, stamps_of({s.key: s for s in source.starts}))
        moments["since"] = moments["until"] = moments["stamp"]
        moments["odom"] = reckoned_from(published.past.settled, graph, keys)
        share_out_times(moments)
    return moments


def scan_table(keys: KeyArray, published: Published, source: Source) -> np.ndarray:
    """Under the front end's own keys."""
    moments = moments_of(np.sort(keys), published, source)
    sent, rows = SentKeys(aliases_of(source)).of(moments["key"])
    table = np.zeros(len(sent), SCAN)
    table["key"] = sent
    for name in ("stamp", "since", "until"):
        table[name] = moments[name][rows]
    return table


def trim(source: Source, published: Published) -> None:
    """Have the source forget what no closure can name any more."""
    odometry, past = published.measurements.odometry, published.past
    source.keep_only(
        np.append(odometry.keys[odometry.rows()], past.heirs.rows["key"]), past.horizons
    )
