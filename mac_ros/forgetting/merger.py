"""One merger: the settled measurements become summary edges among fewer poses.

A pose is released by one merger and removed by a later one. It stays for as long as any edge
that is not merged names it, so what is still in doubt is left exactly as it came.
"""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray, IndexArray, KeyArray
from mac_ros.estimation.noise import SensorNoise
from mac_ros.forgetting.past import Past
from mac_ros.forgetting.places import positions_in, superseded, with_places
from mac_ros.forgetting.removal import Conductances, Removal
from mac_ros.forgetting.settings import ForgettingSettings
from mac_ros.forgetting.settlement import Settlement, settle
from mac_ros.geometry.groups import Group, sandwich, transposed
from mac_ros.graph.edges import Edges, concatenated, make_edges
from mac_ros.graph.heirs import Heirs
from mac_ros.graph.keys import track_of
from mac_ros.graph.moments import reckoned_from
from mac_ros.graph.spanning import component_labels, parents_towards
from mac_ros.graph.stamps import pose_stamps
from mac_ros.graph.summaries import is_summary, summary_ids
from mac_ros.selection.select import select_edges
from mac_ros.spectral.components import spanning_forest

_GROWTH = 1 / 8  # of the graph between two mergers, so that their cost for each pose is bounded
_LIVE_TRACKS = 32  # the latest robots or sessions, whose odometry may go on from their last poses
_LOOPS_PER_POSE = 1.5  # summaries beyond a tree; more make a slightly better and a dearer map
_NO_KEYS = np.zeros(0, np.uint64)


class Measurements(NamedTuple):
    """A graph after its outlier test. Edges are in order of arrival."""

    odometry: Edges  # loosened where it has slipped
    closures: Edges
    rejected: BoolArray  # over the closures
    pinned: BoolArray
    noise: tuple[SensorNoise, ...]


class Wishes(NamedTuple):
    """What the front end has said about its poses."""

    protected: KeyArray = _NO_KEYS  # neither released nor removed
    deleted: KeyArray = _NO_KEYS  # their scans are gone


class Merger(NamedTuple):
    merged: KeyArray  # ids of the edges that the summaries replace
    condemned: KeyArray  # ids of the old outliers, whose verdicts are now final
    forest: Edges  # summaries that span the poses, and count as odometry
    loops: Edges  # the other summaries, which count as closures
    released: KeyArray
    forgotten: KeyArray
    past: Past


def is_due(poses: int, since_last: int, settings: ForgettingSettings) -> bool:
    return since_last >= max(settings.settle_after / 2, _GROWTH * poses)


def merge(
    graph: Measurements, past: Past, wishes: Wishes, settings: ForgettingSettings, final: bool
) -> Merger | None:
    """None if nothing has settled. If `final` no more input will come, so nothing waits for it."""
    old_odometry, old_closures = _old(graph, settings, final)
    believed = graph.closures[old_closures & ~graph.rejected & ~graph.pinned]
    if not old_odometry.any():
        return None
    settlement = settle(
        concatenated([graph.odometry[old_odometry], believed]), graph.noise, settings
    )
    if not len(settlement.ids):
        return None
    condemned = graph.closures[old_closures & graph.rejected]
    # Outliers between two parts that nothing else relates may yet turn out to be right.
    ends = [positions_in(settlement.keys, condemned[end]) for end in ("source", "target")]
    condemned = condemned["id"][np.equal(*settlement.frames[np.array(ends)])]
    edges = concatenated([graph.odometry, graph.closures])
    is_merged = np.isin(edges["id"], settlement.ids)
    waiting = edges[~is_merged & ~np.isin(edges["id"], condemned)]

    arrived = _keys_in_order(edges[is_merged])
    known = past.settled[np.isin(past.settled["key"], arrived)]
    table = with_places(known, arrived[~np.isin(arrived, known["key"])], settlement, settings)
    table["odom"] = reckoned_from(past.settled, graph.odometry, table["key"])
    released = superseded(table, wishes.deleted) & ~np.isin(table["key"], wishes.protected)
    spare = table["released"] | np.isin(table["key"], wishes.deleted) | (released & final)
    table["released"] |= released
    needed = [table["place"], wishes.protected, waiting["source"], waiting["target"]]
    needed += [_origins(settlement), _NO_KEYS if final else _tips(table["key"], graph.odometry)]
    leaving = table[spare & ~np.isin(table["key"], np.concatenate(needed))]

    removal = Removal(settlement.group, settlement.world_T_pose, settlement.edges)
    nodes = (positions_in(settlement.keys, leaving[name]).tolist() for name in ("key", "place"))
    for pose, first_at_its_place in zip(*nodes, strict=True):
        removal.remove(pose, first_at_its_place)
    summaries = _summaries(settlement, removal.edges(), graph.odometry, past.summaries)

    poses_seen = past.forgotten + len(_keys_in_order(graph.odometry))
    heirs = _heirs(settlement, removal, poses_seen + settings.grace)
    forgotten = heirs.rows["key"]
    past = past.followed_by(table, heirs, edges[is_merged], len(summaries), poses_seen)
    forest, loops = summaries[~summaries["closure"]], summaries[summaries["closure"]]
    return Merger(settlement.ids, condemned, forest, loops, table["key"][released], forgotten, past)


def _old(
    graph: Measurements, settings: ForgettingSettings, final: bool
) -> tuple[BoolArray, BoolArray]:
    """Over the odometry and the closures: those after which enough has come, and the summaries."""
    odometry, closures = graph.odometry, graph.closures
    old_odometry, old_closures = np.ones(len(odometry), bool), np.ones(len(closures), bool)
    if not final:
        measured = ~is_summary(odometry["id"])
        keys = _keys_in_order(odometry[measured])
        arrived = np.flatnonzero(~is_summary(closures["id"]))
        old_closures[arrived[-settings.settling_closures :]] = False
        # The noise is learnt from the odometry that is left, so enough closures must end there.
        ends = np.maximum(closures["source"], closures["target"])[arrived]
        closing = np.sort(positions_in(keys, ends[np.isin(ends, keys)]))
        first = 0
        if len(closing) >= settings.settling_closures:
            first = min(len(keys) - settings.settle_after, closing[-settings.settling_closures])
        recent = keys[max(first, 0) :]
        later = np.maximum(odometry["source"], odometry["target"])
        old_odometry = ~(measured & np.isin(later, recent))
    old_keys = _keys_in_order(odometry[old_odometry])
    old_closures &= np.isin(closures["source"], old_keys) & np.isin(closures["target"], old_keys)
    return old_odometry, old_closures


def _keys_in_order(edges: Edges) -> KeyArray:
    """In order of their first mention."""
    keys = np.sort([edges["source"], edges["target"]], axis=0).T.ravel()
    return keys[np.sort(np.unique(keys, return_index=True)[1])]


def _origins(settlement: Settlement) -> KeyArray:
    """The lowest key of each piece, since a map's frame is that of its lowest key."""
    labels = component_labels(len(settlement.keys), settlement.edges.i, settlement.edges.j)
    order = settlement.keys.argsort()
    return settlement.keys[order[np.unique(labels[order], return_index=True)[1]]]


def _tips(settled: KeyArray, odometry: Edges) -> KeyArray:
    """The highest keys of the tracks that were heard from last."""
    keys = np.append(settled, _keys_in_order(odometry[~is_summary(odometry["id"])]))
    tracks = track_of(keys)
    live = list(dict.fromkeys(tracks[::-1].tolist()))[:_LIVE_TRACKS]
    return np.array([keys[tracks == track].max() for track in live], np.uint64)


def _summaries(settlement: Settlement, links: Conductances, odometry: Edges, first: int) -> Edges:
    """The strongest spanning forest, and the closures that MAC finds most useful beside it."""
    group, keys, world_T_pose = settlement.group, settlement.keys, settlement.world_T_pose
    strongest_first = np.argsort(-np.linalg.det(links.information), kind="stable")
    i, j = links.i[strongest_first], links.j[strongest_first]
    information = links.information[strongest_first]
    in_forest = np.zeros(len(i), bool)
    in_forest[spanning_forest(len(keys), i, j)] = True

    # Each pose but an origin is the target of one edge of the forest, which dates it.
    turned = in_forest & (_parents(keys, i[in_forest], j[in_forest])[i] == j)
    i, j = np.where(turned, [j, i], [i, j])
    i_T_j = group.inverse(world_T_pose[i]) @ world_T_pose[j]
    carry = transposed(group.adjoint(i_T_j[turned]))
    information[turned] = sandwich(carry, information[turned])
    information = (information + transposed(information)) / 2
    ascending = np.sort(keys)
    stamps = pose_stamps(odometry, ascending)[ascending.searchsorted(keys[j])]
    edges = make_edges(keys[i], keys[j], group.to_rows(i_T_j), information, ~in_forest, stamps)

    forest, loops = edges[in_forest], edges[~in_forest]
    budget = int(_LOOPS_PER_POSE * len(forest))
    if len(loops) > budget:
        fixed, candidates = ((e["source"], e["target"], e["weight"]) for e in (forest, loops))
        loops = loops[select_edges(fixed, candidates, budget, effort=0).indices]
    edges = concatenated([forest, loops])
    edges["id"] = summary_ids(first, len(edges))
    return edges


def _parents(keys: KeyArray, i: IndexArray, j: IndexArray) -> IndexArray:
    """In a forest whose trees hang from their lowest keys."""
    order = keys.argsort()
    roots = order[np.unique(component_labels(len(keys), i, j)[order], return_index=True)[1]]
    return parents_towards(len(keys), roots, i, j)


def _heirs(settlement: Settlement, removal: Removal, expiry: int) -> Heirs:
    group, keys, world_T_pose = settlement.group, settlement.keys, settlement.world_T_pose
    gone, heirs, covariance = removal.heirs()
    heir_T_gone = group.to_rows(group.inverse(world_T_pose[heirs]) @ world_T_pose[gone])
    return Heirs.of(keys[gone], keys[heirs], heir_T_gone, _in_six_axes(group, covariance), expiry)


def _in_six_axes(group: Group, covariance: FloatArray) -> FloatArray:
    result = np.zeros((len(covariance), 6, 6))
    result[:, group.axes[:, None], group.axes] = covariance
    return result
