"""What both nodes share: parameters, a worker thread, services, diagnostics and main()."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Generic, TypeVar

import rclpy
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from rcl_interfaces.msg import ParameterDescriptor, SetParametersResult
from rclpy.clock import Clock, ClockType
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.parameter import Parameter
from rclpy.signals import SignalHandlerOptions
from rclpy.time_source import TimeSource
from std_msgs.msg import Header
from std_srvs.srv import Trigger

from mac_ros.errors import InputError, MacRosError
from mac_ros.nodes import qos
from mac_ros.nodes.dds_profile import DEDICATED, use_shipped_profile
from mac_ros.nodes.polling import Polled, unpolled
from mac_ros.nodes.settings import OutputSettings
from mac_ros.nodes.startup import STOP_SIGNALS

S = TypeVar("S", bound=OutputSettings)

_LOG_INTERVAL = 30.0  # seconds between two log lines about the same thing
_GRACE = 4.0  # seconds to wait for a solve at exit; ros2 launch loses patience after five

# Fast DDS reads its profile once, for a process's first node, which may be an embedding program's.
use_shipped_profile()


class WorkerNode(Node, Generic[S]):
    """Callbacks stay short. All that takes time runs, one job after another, on one thread."""

    def __init__(self, name: str, settings: type[S], **options: Any) -> None:
        self._simulated_time = Polled()
        super().__init__(name, **options)
        self._worker = ThreadPoolExecutor(1, thread_name_prefix=name)
        self._logged: dict[str, float] = {}
        self._real_time = Clock(clock_type=ClockType.STEADY_TIME)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", qos.STREAM)
        self.failure = ""  # of the last job of the node's own
        values = {}
        for key, declared in settings.parameters().items():
            # Typed by our own check, which takes `period: 2` for 2.0 and says what is wrong.
            descriptor = ParameterDescriptor(description=declared.help, dynamic_typing=True)
            values[key] = self.declare_parameter(key, declared.default, descriptor).value
        self.settings: S = settings(**values)
        self.add_on_set_parameters_callback(self._on_parameters)

    @property
    def subscriptions(self) -> Iterator[Any]:
        """Every executor finds its work here, so a polled topic is left out."""
        return unpolled(super().subscriptions)

    @property
    def waitables(self) -> Iterator[Any]:
        return unpolled(super().waitables)

    def create_subscription(
        self, msg_type: Any, topic: str, callback: Any, *arguments: Any, **options: Any
    ) -> Any:
        """Polls rclpy's own /clock, which would wake the executor at a simulator's every step."""
        if isinstance(getattr(callback, "__self__", None), TimeSource):
            options["callback_group"] = self._simulated_time
        return super().create_subscription(msg_type, topic, callback, *arguments, **options)

    def get_clock(self) -> Any:
        """Set to the latest /clock, under use_sim_time."""
        self._simulated_time.poll()
        return super().get_clock()

    def reconfigured(self, changes: Mapping[str, Any]) -> None:
        """Called once `settings` holds these checked changes."""

    def every(self, seconds: float, callback: Callable[[], object]) -> None:
        """A timer on real time, which goes on when simulated time pauses or jumps."""

        def on_time() -> None:
            self._simulated_time.poll()  # for a subclass's timers, which never ask for the clock
            callback()

        self.create_timer(seconds, on_time, clock=self._real_time)

    def in_background(self, job: Callable[[], object]) -> Any:
        """Queue a job whose failure turns the diagnostics to ERROR, until one succeeds."""
        return self._worker.submit(self._guarded, job)

    def offer(self, name: str, job: Callable[[], str], thread: Executor | None = None) -> None:
        """A Trigger service that answers when the worker, or else `thread`, has done `job`.

        Every executor passes a callback's result to the service's send_response, so that is where
        the answer is put off. A coroutine would not do: Jazzy's EventsExecutor awaits none.
        """
        service: Any = self.create_service(Trigger, f"~/{name}", lambda _, response: response)
        send = service.send_response

        def answer(response: Trigger.Response, request_id: Any) -> None:
            try:
                response.message, response.success = job(), True
            except Exception as error:
                response.message = _describe(error)
            send(response, request_id)  # raises only at shutdown, when nobody needs to know

        service.send_response = lambda *reply: (thread or self._worker).submit(answer, *reply)

    def header(self) -> Header:
        return Header(stamp=self.get_clock().now().to_msg(), frame_id=self.settings.map_frame)

    def output_path(self, ending: str) -> Path:
        """Named after the node, so that several can share a folder."""
        folder = Path(self.settings.output_dir).expanduser().resolve()
        folder.mkdir(parents=True, exist_ok=True)
        return folder / (self.get_fully_qualified_name().strip("/").replace("/", "_") + ending)

    def log_rarely(self, subject: str, text: str, error: bool = False) -> None:
        if time.monotonic() - self._logged.get(subject, -_LOG_INTERVAL) >= _LOG_INTERVAL:
            self._logged[subject] = time.monotonic()
            if error:  # rclpy wants a line of code for each severity
                self.get_logger().error(text)
            else:
                self.get_logger().warning(text)

    def diagnose(self, values: Mapping[str, Any], errors: list[str], warnings: list[str]) -> None:
        errors = [text for text in (self.failure, *errors) if text]
        status = DiagnosticStatus(
            name=self.get_fully_qualified_name().strip("/"),
            hardware_id="mac_ros",
            level=DiagnosticStatus.WARN if warnings else DiagnosticStatus.OK,
            message="; ".join(errors + warnings) or "running",
            values=[KeyValue(key=key, value=_text(value)) for key, value in values.items()],
        )
        if errors:
            status.level = DiagnosticStatus.ERROR
        header = Header(stamp=self.get_clock().now().to_msg())
        self._diagnostics.publish(DiagnosticArray(header=header, status=[status]))

    def destroy_node(self) -> None:
        self._worker.shutdown(cancel_futures=True)
        super().destroy_node()

    def _guarded(self, job: Callable[[], object]) -> None:
        try:
            job()
            self.failure = ""
        except Exception as error:  # the node must outlive any one solve
            if self.context.ok():
                self.failure = f"the last good result stands: {_describe(error)}"
                self.log_rarely("failure", self.failure, error=True)

    def _on_parameters(self, parameters: list[Parameter]) -> SetParametersResult:
        declared = self.settings.parameters()
        changes = {p.name: p.value for p in parameters if p.name in declared}
        try:
            settings = self.settings.changed(**changes)
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        self.settings = settings
        self.reconfigured(changes)
        return SetParametersResult(successful=True)


def run(make_node: Callable[[], Node], args: list[str] | None) -> int:
    """Spin a node until Ctrl-C or SIGTERM. A node that cannot start says why in one line."""
    # A signal is only noted, so that it never cuts a callback short with factors in hand.
    signals: list[int] = []
    for number in STOP_SIGNALS:
        signal.signal(number, lambda received, _: signals.append(received))
    use_shipped_profile(DEDICATED)
    rclpy.init(args=args, signal_handler_options=SignalHandlerOptions.NO)
    try:
        node, executor = make_node(), SingleThreadedExecutor()
        executor.add_node(node)
        try:
            while not signals:
                executor.spin_once()  # a node's timers end the wait
        finally:
            for number in STOP_SIGNALS:  # Python drops its handlers on the way out
                signal.signal(number, signal.SIG_IGN)
            # A solve cannot be interrupted, and the store does not need its result.
            deadline = threading.Timer(_GRACE, os._exit, [0 if signals else 1])
            deadline.daemon = True
            deadline.start()
            try:
                node.destroy_node()
            finally:
                deadline.cancel()
                executor.shutdown()  # left to the garbage collector, it may print a traceback
    except MacRosError as error:
        print(f"mac_ros: error: {error}", file=sys.stderr)
        return 1
    finally:
        rclpy.try_shutdown()
    return 0


def _describe(error: Exception) -> str:
    return str(error) if isinstance(error, MacRosError | OSError) else repr(error)


def _text(value: Any) -> str:
    return " ".join(map(str, value)) if isinstance(value, tuple) else str(value)
