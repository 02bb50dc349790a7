"""Start the sparsifier and its back end: ros2 launch mac_ros sparsifier.launch.py --show-args.

A parameter comes from the last of these that sets it: config/sparsifier.yaml, the YAML of the
`source`, `params_file`, a launch argument. They are merged here, because ROS would let the order
of a file's sections beat an argument, and so that a bad value is refused before anything starts.
"""

import difflib
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path

import yaml
from launch.actions import DeclareLaunchArgument, ExecuteProcess, LogInfo, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue
from launch_ros.substitutions import ExecutableInPackage

from launch import LaunchContext, LaunchDescription
from mac_ros.errors import InputError
from mac_ros.formats.bags import is_bag
from mac_ros.nodes.settings import BackendNodeSettings, SparsifierNodeSettings
from mac_ros.online.settings import POLICY_OF
from mac_ros.parameters import Parameter
from mac_ros.sources.settings import SourceSettings

CONFIG = Path(__file__).absolute().parent.parent / "config"
DECLARED = {
    **SparsifierNodeSettings.parameters(),
    **BackendNodeSettings.parameters(),
    "use_sim_time": Parameter(False, "Stamp messages with the time on /clock."),
}
ARGUMENTS = {
    **{name: ("", f"{DECLARED[name].help} Not given: as in the YAML.") for name in DECLARED},
    "params_file": ("", "A YAML file of parameters for both nodes."),
    "namespace": ("", "Namespace of both nodes."),
    "namespaced_tf": ("false", "Use NAMESPACE/tf for /tf, in the back end and RViz, as Nav2 does."),
    "backend": ("true", "Start the GTSAM back end (true or false, on or off)."),
    "rviz": ("false", "Start RViz with a layout for the graph."),
    "replay": ("", "A graph file or a bag to play into the sparsifier."),
}
NATIVE_TOPICS = {"odometry_topic": "odometry_factors", "loop_closure_topic": "loop_closure_factors"}
NAMESPACED_TF = [("/tf", "tf"), ("/tf_static", "tf_static")]  # as in Nav2's launch files
SWITCH = {
    **dict.fromkeys(("true", "on", "yes", "1"), True),
    **dict.fromkeys(("false", "off", "no", "0"), False),
}


def generate_launch_description() -> LaunchDescription:
    declarations = [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in ARGUMENTS.items()
    ]
    return LaunchDescription([*declarations, OpaqueFunction(function=processes)])


def processes(context: LaunchContext) -> list:
    given = {name: context.launch_configurations[name] for name in ARGUMENTS}
    arguments = {name: checked(name, given[name]) for name in DECLARED if given[name]}
    pushed = context.launch_configurations.get("ros_namespace", "")
    path = given["namespace"] if given["namespace"][:1] == "/" else f"{pushed}/{given['namespace']}"
    namespace = "/" + "/".join(filter(None, path.split("/")))

    def own(name: str) -> dict:
        if not given["params_file"]:
            return arguments
        return read(existing("params_file", given), f"{namespace.rstrip('/')}/{name}") | arguments

    source = own("mac_sparsifier").get("source", "native")
    shipped = read(CONFIG / "sparsifier.yaml") | read(CONFIG / "sources" / f"{source}.yaml")
    values = shipped | implied_policy(arguments) | own("mac_sparsifier")
    actions = misspellings(context.launch_configurations)
    if given["replay"]:  # whatever it holds goes out as native factors
        native = {"source": "native", **NATIVE_TOPICS}
        if source == "native":
            native |= {name: values[name] for name in NATIVE_TOPICS if values[name]}
        recording = existing("replay", given)
        command = [ExecutableInPackage("mac_ros", "mac_ros"), "replay", str(recording)]
        command += ["--namespace", namespace, "--topics", *map(native.get, NATIVE_TOPICS)]
        if is_bag(recording):
            unsaid = native if source == "native" else ()
            command += source_flags(own("mac_sparsifier"), skip=unsaid)
        actions.append(ExecuteProcess(cmd=command, name="mac_replay", output="screen"))
        values |= native | {"gps_time_offset": 0.0}  # the replay has applied that

    remappings = NAMESPACED_TF if is_on("namespaced_tf", given) else None
    actions.append(node("sparsifier_node", "mac_sparsifier", namespace, values))
    if is_on("backend", given):
        backend = shipped | own("mac_backend")
        actions.append(node("backend_node", "mac_backend", namespace, backend, remappings))
    if is_on("rviz", given):
        clock = {name: value for name, value in values.items() if name == "use_sim_time"}
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=namespace,
                arguments=["-d", str(CONFIG / "sparsifier.rviz")],
                parameters=[clock] if clock else None,
                remappings=remappings,
            )
        )
    return actions


def implied_policy(arguments: dict) -> dict:
    """The node notes any argument that its policy ignores, as where they imply several."""
    policies = {POLICY_OF[name] for name in arguments.keys() & POLICY_OF.keys()}
    if "uncertainty" in policies:  # which has a budget too
        policies.discard("budget")
    return {"policy": policies.pop()} if len(policies) == 1 else {}


def misspellings(names: Collection[str]) -> list:
    """Other names may be those of a launch file that includes this one."""
    return [
        LogInfo(msg=f"mac_ros ignores the argument {name}: did you mean {meant}?")
        for name in names
        if name not in ARGUMENTS
        for meant in difflib.get_close_matches(name, ARGUMENTS, n=1, cutoff=0.9)
    ]


def node(
    executable: str, name: str, namespace: str, values: dict, remappings: list | None = None
) -> Node:
    # Without its type, launch_ros would read a text such as "2025" as YAML once more.
    texts = {k: ParameterValue(v, value_type=str) for k, v in values.items() if isinstance(v, str)}
    return Node(
        package="mac_ros",
        executable=executable,
        name=name,
        namespace=namespace,
        parameters=[values | texts],
        remappings=remappings,
        output="screen",
    )


def source_flags(values: dict, skip: Collection[str]) -> list[str]:
    """How `mac_ros replay` should read a bag."""
    flags = []
    for name, value in values.items():
        if name in SourceSettings.parameters() and name not in skip:
            flag = name.replace("_", "-")
            if isinstance(value, bool):
                flags.append(f"--{flag}" if value else f"--no-{flag}")
            else:
                flags.append(f"--{flag}={value}")
    return flags


def read(path: Path, node_name: str = "/") -> dict:
    """What a parameter file sets for a node. Any section that names the node wins over /**."""
    values, wildcards = {}, {"**": r"(/\w*)*", "*": r"/\w+"}
    try:
        found = dict(sections(yaml.safe_load(path.read_text()) or {}))
        for pattern in sorted(found, key=lambda pattern: pattern != "/**"):
            parts = (wildcards.get(p, f"/{re.escape(p)}") for p in pattern.split("/") if p)
            if re.fullmatch("".join(parts), node_name):
                values |= found[pattern] or {}
        return {k: checked(k, v) if k in DECLARED else v for k, v in values.items()}
    except (OSError, TypeError, ValueError, yaml.YAMLError) as error:
        raise InputError(f"{path}: {' '.join(str(error).split())}") from error


def sections(tree: object, name: str = "") -> list[tuple[str, dict]]:
    """A node's name may be spread over nested keys."""
    if not isinstance(tree, dict):
        raise InputError("parameters belong under a node's name (or /**) and ros__parameters")
    if name and "ros__parameters" in tree:
        return [(name, tree["ros__parameters"])]
    return [s for key in tree for s in sections(tree[key], f"{name}/{str(key).strip('/')}")]


def checked(name: str, value: object) -> object:
    return typed(name, value, DECLARED[name])


def typed(name: str, value: object, parameter: Parameter) -> object:
    """A value in its parameter's type. Arguments are text, and to PyYAML so is 1e-3."""
    kind = type(parameter.default)
    if isinstance(value, str) and kind is not str:
        with suppress(KeyError, ValueError):
            value = SWITCH[value.lower()] if kind is bool else kind(value)
    return parameter.checked(name, value)


def is_on(name: str, given: dict[str, str]) -> bool:
    return bool(typed(name, given[name], Parameter(False, "")))


def existing(name: str, given: dict[str, str]) -> Path:
    path = Path(given[name]).expanduser().resolve()
    if not path.exists():
        raise InputError(f"{name}: {path} does not exist")
    return path
