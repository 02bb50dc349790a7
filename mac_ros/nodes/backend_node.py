"""The mac_backend node: the handed-over graph in, optimised poses out."""

if __name__ == "__main__":  # before the imports, which take a while
    from mac_ros.nodes.startup import guard_imports

    guard_imports()

import dataclasses
import sys
from collections import deque
from typing import Any

from sensor_msgs.msg import PointCloud2

from mac_ros.backend.estimator import Estimator
from mac_ros.backend.refiner import Refiner
from mac_ros.backend.tracker import Job
from mac_ros.errors import MacRosError, SolveError
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import no_edges
from mac_ros.maps.map_files import save_map
from mac_ros.maps.map_frame import MapFrame
from mac_ros.maps.map_view import MapView
from mac_ros.maps.sent_keys import SentKeys
from mac_ros.nodes import qos
from mac_ros.nodes.backend.handover_receiver import HandoverReceiver
from mac_ros.nodes.backend.keyed_poses import KeyedAnswer, KeyedPoses
from mac_ros.nodes.backend.map_outputs import MapOutputs
from mac_ros.nodes.clouds import VERDICT, table_of, to_cloud
from mac_ros.nodes.handover import Handover
from mac_ros.nodes.settings import BackendNodeSettings
from mac_ros.nodes.worker_node import WorkerNode, run

_RETRY = 5.0  # seconds between attempts at a solve that failed


class BackendNode(WorkerNode[BackendNodeSettings]):
    """Takes the keywords of rclpy's Node, and can be added to any executor."""

    def __init__(self, node_name: str = "mac_backend", **options: Any) -> None:
        super().__init__(node_name, BackendNodeSettings, **options)
        self._estimator = Estimator(self.settings, self.settings)
        self._map, self._refiner = MapFrame(self._estimator), Refiner(self._estimator)
        self._inbox: deque[Handover] = deque()
        self._position = ""  # of the last hand-over taken
        self._datum: Datum | None = None
        self._sent = SentKeys()
        self._false = no_edges()
        self._job = self.in_background(self._solve)

        self._outputs = MapOutputs(self, self._worker, self._report)
        self._keyed = KeyedPoses(self)
        self._verdicts = self.create_publisher(PointCloud2, "~/false_closures", qos.STREAM)
        self._receiver = HandoverReceiver(self, self._on_handover)
        self.offer("save", self._save, self._refiner.thread)
        self.every(1.0, self._report)
        self.every(_RETRY, self._retry)
        self.every(0.05, self._tick)
        self.get_logger().info(
            f"following {self.resolve_topic_name('mac_sparsifier/graph')}, "
            f"with kernel {self.settings.kernel}, in the frame {self.settings.map_frame}"
        )

    def destroy_node(self) -> None:
        self._worker.shutdown(cancel_futures=True)  # or it might offer another path
        self._refiner.thread.shutdown(cancel_futures=True)
        self._keyed.close()
        self._outputs.close()
        super().destroy_node()

    def _on_handover(self, handover: Handover) -> None:
        self._inbox.append(handover)
        self._job = self.in_background(self._solve)

    def _tick(self) -> None:
        self._receiver.poll()
        self._outputs.tend()
        self._keyed.tend()
        if self._refiner.due and self._job.done() and not self.failure:
            self._job = self.in_background(self._solve)

    def _retry(self) -> None:
        if self.failure and self._job.done():
            self._job = self.in_background(self._solve)

    def _solve(self) -> None:
        """Fold all hand-overs that wait into one update, so that a slow solve never lags."""
        changed = bool(self._inbox or self.failure)
        if refined := self._refiner.adopt(wanted=not self.failure):
            self._map.moved()
        while self._inbox:
            last = self._inbox.popleft()
            whole, self._position, self._datum = last.kind == "whole", last.position, last.datum
            self._sent = last.sent
            self._map.change(
                whole, last.added, last.removed, last.keyframe, last.starts, last.evidence
            )
            if whole or last.sent.moments is not None:
                self._map.note_moments(last.sent.moments)
        if changed:
            self._map.solve()
            self._refiner.note_input()
        if changed or refined:
            self._show()
        if self._refiner.start():
            self._map.moved()

    def _show(self) -> None:
        estimator = self._estimator
        self._outputs.show_poses(self._map, self._datum)
        self._false, self.failure = estimator.closures(estimator.false_closures()), ""
        view, refined = self._map.view(), not estimator.rough
        self._keyed.answer = KeyedAnswer(view, self._sent, refined)
        self._outputs.show_paths(view, f"{self._position},{refined}")
        self._report()

    def _save(self) -> str:
        """On the refiner's thread, so that the worker goes on meanwhile."""
        job, view, datum = self._worker.submit(self._prepare_save).result()
        if job:
            if not (refined := self._refiner.run(job)):
                raise SolveError(self._refiner.failure)
            solved = view.solved._replace(poses=refined.poses)
            view = dataclasses.replace(view, solved=solved)
        return " ".join(map(str, save_map(view, datum, self.output_path)))

    def _prepare_save(self) -> tuple[Job | None, MapView, Datum | None]:
        if not self._estimator.report.poses:
            raise MacRosError("there is no trajectory to save yet")
        view = self._map.view()
        if job := self._refiner.job(final=True):
            self._map.moved()
        return job, view, self._datum

    def _report(self) -> None:
        self._verdicts.publish(to_cloud(table_of(self._false, VERDICT), self.header()))
        values = dataclasses.asdict(self._estimator.report)
        values["solve_seconds"] = values.pop("seconds")
        graph, _, refined = self._outputs.path.shown.rpartition(",")
        values.update(false_closures=len(self._false), graph=graph, refined=refined == "True")
        located = self._map.located
        earth = "known" if located.oriented else "no heading"
        values["earth"] = "unknown" if located.reference is None else earth
        warnings = [] if values["converged"] else ["the last solve did not converge"]
        if self._receiver.behind:
            warnings.append("out of step with the sparsifier; asking for its whole graph")
        if self._outputs.advice:
            warnings.append(self._outputs.advice)
        self.diagnose(values, [self._refiner.failure, self._outputs.broadcaster.failure], warnings)


def main(args: list[str] | None = None) -> int:
    return run(BackendNode, args)


if __name__ == "__main__":
    sys.exit(main())
