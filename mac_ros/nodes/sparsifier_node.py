"""The mac_sparsifier node: factors in, the retained graph out."""

if __name__ == "__main__":  # before the imports, which take a while
    from mac_ros.nodes.startup import guard_imports

    guard_imports()

import sys
import time
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from sensor_msgs.msg import PointCloud2

from mac_ros.errors import InputError, MacRosError
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import noise_figures
from mac_ros.formats.g2o import write_g2o
from mac_ros.graph.covariances import in_one_dimension
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.maps.localization import Localization
from mac_ros.maps.scan_tables import moments_of
from mac_ros.maps.sent_keys import Receipt, SentKeys, aliases_of, with_receipts
from mac_ros.nodes import qos
from mac_ros.nodes.clouds import VERDICT, from_cloud
from mac_ros.nodes.settings import SparsifierNodeSettings
from mac_ros.nodes.sparsifier.inputs import RECENT, Inputs
from mac_ros.nodes.sparsifier.operator_topics import NodeSteps, OperatorTopics
from mac_ros.nodes.sparsifier.outputs import Outputs
from mac_ros.nodes.sparsifier.rejections import Rejections
from mac_ros.nodes.sparsifier.scan_topics import ScanTopics
from mac_ros.nodes.worker_node import WorkerNode, run
from mac_ros.online.cycle_figures import CycleFigures
from mac_ros.online.node_sparsifier import NodeSparsifier
from mac_ros.online.reports import out_of_reach
from mac_ros.online.rest import Rest
from mac_ros.online.settings import POLICY_OF, SparsifierSettings
from mac_ros.sources import make_source
from mac_ros.sources.source import Keyframe

_TICK = 0.1  # seconds from a message to the store, at most


class SparsifierNode(WorkerNode[SparsifierNodeSettings]):
    """Takes the keywords of rclpy's Node, and can be added to any executor."""

    def __init__(self, node_name: str = "mac_sparsifier", **options: Any) -> None:
        super().__init__(node_name, SparsifierNodeSettings, **options)
        source = make_source(self.settings)
        self._inputs, self._outputs = Inputs(self, source), Outputs(self, self.settings, source)
        self._rejections, self._scans = Rejections(self), ScanTopics(self)
        self._localization: Localization | None = None
        self._sparsifier = NodeSparsifier(**self._selection_settings())
        if self.settings.mode == "localization":
            self._localization = Localization(self.settings, source)
            self._localization.give_map(self._sparsifier)
        else:
            self._sparsifier.resume(source.restore)
        self._keyframe = source.latest_keyframe  # as far as the sparsifier has been given edges
        self._handed = self._keyframe  # as far as the graph has been handed over
        self._receipts: tuple[Receipt, ...] = ()  # of the closures that it has been given
        self._cycled_receipts: tuple[Receipt, ...] = ()  # of those that have been through a cycle
        self._unsent = list((self._localization or source).starts)
        self._started = len(self._unsent)  # the number of starts so far
        self._announced = 0  # of those, the ones that were handed over with a keyframe after them
        self._mishaps: dict[str, tuple[float, str]] = {}  # by subject: when, and what
        self._verdict: set[int] = set()
        self._cycled_at, self._rest = time.monotonic(), Rest()
        self._figures = CycleFigures(self._sparsifier.status())
        self._position = self._outputs.handover.position  # of the graph that the figures describe
        self._introduce()
        steps = NodeSteps(self._take, self._catch_up, self._mishap, self._forget_verdict)
        self._operator = OperatorTopics(
            self, self._sparsifier, self._inputs, self._localization, steps
        )
        self._scans.publish(self._sparsifier, source)
        self._job = self.in_background(self._resume)

        verdicts = "mac_backend/false_closures"
        self.create_subscription(PointCloud2, verdicts, self._on_verdict, qos.STREAM)
        self.offer("sparsify_now", partial(self._cycle_now, full=False))
        self.offer("solve_full", partial(self._cycle_now, full=True))
        self.offer("resend_graph", self._resend)
        self.offer("save_graph", self._save)
        self.offer("reset", self._reset)
        self.every(_TICK, self._tick)
        self.every(1.0, self._report)
        self.every(1.0, self._outputs.handover.heartbeat)

    def reconfigured(self, changes: Mapping[str, Any]) -> None:
        self._sparsifier.configure(**self._selection_settings())
        for note in self.settings.notes_on(changes):
            self._mishap(note, note)

    def destroy_node(self) -> None:
        self._take()
        self._worker.shutdown(cancel_futures=True)  # or it might offer more to draw
        self._outputs.close()
        super().destroy_node()
        self._sparsifier.close()

    def _selection_settings(self) -> dict[str, Any]:
        values = self.settings.values_of(SparsifierSettings)
        if self.settings.mode == "localization":
            values |= {"state_dir": "", "place_size": 0.0}
        return values

    def _introduce(self) -> None:
        settings, status = self.settings, self._sparsifier.status()
        topics = ", ".join(feed.name for feed in self._inputs.feeds)
        values = {name: getattr(settings, name) for name in POLICY_OF}
        policy = [f"{name} {values[name]}" for name in values if not settings.notes_on([name])]
        held = f"{status.poses:,} poses" if status.poses else "no map yet"
        self.get_logger().info(
            f"{settings.mode} with source {settings.source} on {topics}; "
            f"policy {settings.policy} ({', '.join(policy)}); "
            + (f"{held} in {settings.state_dir}" if settings.state_dir else "no state_dir")
        )
        defaults = settings.parameters()
        for note in settings.notes_on(n for n in values if values[n] != defaults[n].default):
            self.get_logger().warning(note)

    def _tick(self) -> None:
        self._take()
        self._outputs.tend()
        if not self._job.done():
            return
        due = time.monotonic() - self._cycled_at > self.settings.period - _TICK / 2
        if self._operator.placer.due and not self.failure:  # before a cycle takes in a match
            self._job = self.in_background(self._operator.place)
        elif self._started > self._announced and not self.failure:  # map → odom cannot wait
            first = self._started == 1 and self._keyframe
            self._job = self.in_background(self._announce if first else self._cycle)
        elif due and (self._sparsifier.dirty or self._receipts != self._cycled_receipts):
            self._cycled_at, self._job = time.monotonic(), self.in_background(self._cycle)
        elif (
            self._figures.outdated and time.monotonic() - self._cycled_at > 2 * self.settings.period
        ):
            self._job = self.in_background(self._figures.catch_up)
        elif not self._sparsifier.dirty and self._rest.due(time.monotonic(), self.settings.period):
            self._job = self.in_background(self._finish)

    def _take(self) -> None:
        """Move what has arrived into the sparsifier, and so into the store."""
        with self._inputs.lock:
            self._inputs.poll()
            source = self._inputs.source
            update, self._keyframe = source.drain(), source.latest_keyframe
            self._receipts = with_receipts(self._receipts, update.added, source.sent_as)
            if self._localization:
                update = self._localization.admit(update)
                self._keyframe = self._localization.keyframe
            added = concatenated([update.added, update.absolute])
            beyond = self._sparsifier.receive(
                added, update.withdrawn, len(update.refusals), source.state(), update.journal
            )
            self._unsent += update.starts
            self._started += len(update.starts)
        for refusal in (*update.refusals, *beyond):
            self._mishap(refusal.cause, f"refused {refusal}")
        for text in update.warnings:
            self._mishap(text, text)

    def _cycle(self, full: bool = False, thorough: bool = False) -> None:
        with self._inputs.lock:  # before the cycle, so that its graph holds the keyframe
            keyframe, started, receipts = self._keyframe, self._started, self._receipts
        begun, dirty = time.monotonic(), self._sparsifier.dirty
        cycle = self._sparsifier.cycle(full)
        self._cycled_receipts = receipts
        source, self.failure = self._inputs.source, ""
        self._verdict = self._verdict - set(cycle.added["id"].tolist())  # to be judged anew
        self._hand_over("change", cycle.added, cycle.removed, keyframe, cycle.evidence)
        self._announced = started
        with self._inputs.lock:
            self._outputs.echo(source, cycle.added)
            self._scans.follow(cycle, self._sparsifier, source)
            self._rejections.publish(cycle, (self._localization or source).names)
        for stretch in cycle.loosened:
            self._mishap(str(stretch), str(stretch))
        for rejection in cycle.rejections:
            ends = " -> ".join(
                self._operator.name(rejection.id, rejection.source, rejection.target)
            )
            self.log_rarely("rejection", f"rejected closure {ends}: {rejection.reason}")
        self._operator.follow(keyframe)
        self._figures.take(cycle.status, thorough or self.settings.policy == "uncertainty")
        self._outputs.show(self._sparsifier, cycle.status.lambda2, self._operator.name)
        self._position = self._outputs.handover.position
        if full:
            self._rest.finished(time.monotonic() - begun)
        elif dirty:
            self._rest.cycled(time.monotonic())
        self._cut()
        self._report()

    def _cut(self) -> None:
        if not self._localization:
            return
        if starts := self._localization.cut(self._sparsifier, self._inputs.lock):
            self._sparsifier.starts = starts
            self._resend()

    def _catch_up(self) -> None:
        self._take()
        if self._sparsifier.dirty:
            self._cycle()

    def _finish(self) -> None:
        """The input rests, so there is time for a batch solve, if there is anything to decide."""
        self._rest.finished(0.0)  # one that fails is not tried again
        status = self._sparsifier.status()
        if status.reserve or status.inconsistent:
            self._cycle(full=True, thorough=True)

    def _announce(self) -> None:
        """The first keyframe needs no cycle: the map is still the odometry frame."""
        self._hand_over("change", no_edges(), no_edges(), self._keyframe, None)
        self._announced, self._position = 1, self._outputs.handover.position

    def _hand_over(
        self,
        kind: str,
        added: Edges,
        removed: Edges,
        keyframe: Keyframe | None,
        evidence: Evidence | None,
    ) -> None:
        with self._inputs.lock:
            starts, self._unsent, datum = self._unsent, [], self._inputs.source.datum
            aliases = aliases_of(self._inputs.source)
            if self._localization:
                aliases = self._localization.aliases(aliases)
            moments = self._moments() if evidence and evidence.heirs else None
        if starts:
            new = {start.key: start for start in starts}
            self._sparsifier.starts = dict(self._sparsifier.starts) | new
        starts = list(self._sparsifier.starts.values()) if kind == "whole" else starts
        sent = SentKeys(aliases, self._cycled_receipts, moments)
        self._outputs.handover.send(kind, added, removed, keyframe, starts, evidence, datum, sent)
        self._handed = keyframe

    def _moments(self) -> np.ndarray | None:
        """For the back end, after a merger or with a whole graph."""
        if self._localization:
            return self._localization.moments
        published = self._sparsifier.published
        settled = np.sort(published.past.settled["key"])
        return moments_of(settled, published, self._inputs.source) if len(settled) else None

    def _cycle_now(self, full: bool) -> str:
        self._take()
        self._cycle(full, thorough=True)
        status = self._sparsifier.status()
        return f"{status.retained} closures retained, lambda2 {status.lambda2:.6g}"

    def _resume(self) -> None:
        if len(self._sparsifier.graph()) or self._started:
            self._resend()
            self._cycle()

    def _resend(self) -> str:
        graph, evidence = self._sparsifier.published.whole()
        self._hand_over("whole", graph, no_edges(), self._handed, evidence)
        self._position = self._outputs.handover.position
        return f"sent {len(graph)} edges"

    def _save(self) -> str:
        graph = in_one_dimension(self._sparsifier.graph(), self.settings)
        if not len(graph):
            raise MacRosError("there is no graph to save yet")
        write_g2o(path := self.output_path(".g2o"), graph, self._sparsifier.sketch().trajectory())
        return str(path)

    def _reset(self) -> str:
        if self._localization:
            raise MacRosError("with mode: localization the map stays as it is")
        with self._inputs.lock:
            self._inputs.source, self._verdict = make_source(self.settings), set()
            self._mishaps, self._keyframe, self._handed = {}, None, None
            self._started, self._announced, self._unsent, self._sparsifier.starts = 0, 0, [], {}
            self._receipts = self._cycled_receipts = ()
            self._sparsifier.reset()
            self._operator.begin()
            self._scans.publish(self._sparsifier, self._inputs.source)
        self._figures.take(self._sparsifier.status(), thorough=True)
        self._resend()
        self._cycle()
        return "the graph is empty"

    def _on_verdict(self, cloud: PointCloud2) -> None:
        try:
            ids = set(from_cloud(cloud, VERDICT)["id"].tolist())
        except InputError as error:
            self._mishap("verdict", f"ignored a verdict: {error}")
            return
        if new := ids - self._verdict:  # it is repeated for as long as a closure stays
            self._sparsifier.reject(sorted(new))
        self._verdict = ids

    def _forget_verdict(self) -> None:
        """So that one which a pin has overruled counts again."""
        self._verdict = set()

    def _mishap(self, subject: str, text: str) -> None:
        self._mishaps[subject] = time.monotonic(), text
        self.log_rarely(subject, text)

    def _report(self) -> None:
        position, values = self._position, self._figures.beside(self._sparsifier.status())
        troubles = self._inputs.troubles(self.settings.silence_timeout)
        if gaps := values["odometry_gaps"]:
            troubles["gaps"] = f"odometry has {gaps} gaps: factors are missing between poses"
        if best := values["best_heading_sigma"]:
            troubles["target"] = out_of_reach(best)
        troubles.update(self._operator.troubles())
        troubles.update((text[:40], text) for text in values.pop("advice"))
        values.update(noise_figures(values.pop("noise")))
        for subject, text in troubles.items():
            self.log_rarely(subject, text)
        since = time.monotonic() - RECENT
        recent = [text for moment, text in list(self._mishaps.values()) if moment > since]
        values["pending"] += self._inputs.source.pending
        values.update(
            messages_lost=self._inputs.lost, graph=position, placement=self._operator.placement
        )
        self.diagnose(values, [values.pop("store_error")], [*troubles.values(), *recent])


def main(args: list[str] | None = None) -> int:
    return run(SparsifierNode, args)


if __name__ == "__main__":
    sys.exit(main())
