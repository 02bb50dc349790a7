"""Start the sparsifier and its back end: ros2 launch mac_ros sparsifier.launch.py --show-args.

A parameter comes from the last of these that sets it: config/sparsifier.yaml, the YAML of the
`source`, `params_file`, a launch argument.
"""

import sys
from contextlib import suppress
from pathlib import Path

from launch.actions import DeclareLaunchArgument, ExecuteProcess, OpaqueFunction
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from launch import LaunchContext, LaunchDescription
from mac_ros.errors import InputError
from mac_ros.nodes.settings import SparsifierNodeSettings

CONFIG = Path(__file__).absolute().parent.parent / "config"
PARAMETERS = {
    name: SparsifierNodeSettings.parameters()[name]
    for name in (
        *("policy", "budget", "growth_rate", "fraction", "connectivity", "period", "method"),
        *("irrevocable", "state_dir", "source", "odometry_topic", "loop_closure_topic"),
    )
}
ARGUMENTS = {
    **{name: ("", f"{p.help} Empty: as in the YAML.") for name, p in PARAMETERS.items()},
    "params_file": ("", "A YAML file of parameters for both nodes."),
    "namespace": ("", "Namespace of both nodes."),
    "use_sim_time": ("", "Stamp messages with the time on /clock. Empty: as in the YAML."),
    "backend": ("true", "Start the GTSAM back end (true or false, on or off)."),
    "rviz": ("false", "Start RViz with a layout for the graph."),
    "replay": ("", "A graph file or a bag to play into the sparsifier."),
}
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
    values = {name: parsed(name, given[name]) for name in PARAMETERS if given[name]}
    shared = {"use_sim_time": switch("use_sim_time", given)} if given["use_sim_time"] else {}
    # Only under a node's full name do the arguments win over every section of a YAML.
    pushed = context.launch_configurations.get("ros_namespace", "")
    path = given["namespace"] if given["namespace"][:1] == "/" else f"{pushed}/{given['namespace']}"
    namespace = "/" + "/".join(filter(None, path.split("/")))

    actions = []
    if given["replay"]:  # whatever it holds goes out as native factors
        source = values.pop("source", "native")
        topics = [
            values.setdefault("odometry_topic", "odometry_factors"),
            values.setdefault("loop_closure_topic", "loop_closure_factors"),
        ]
        command = [sys.executable, "-m", "mac_ros", "replay", existing("replay", given)]
        command += ["--namespace", namespace, "--topics", *topics]
        command += ["--source", source] if source != "native" else []
        actions.append(ExecuteProcess(cmd=command, name="mac_replay", output="screen"))
        values["source"] = "native"

    files = [str(CONFIG / "sparsifier.yaml")]
    files += [str(CONFIG / "sources" / f"{values['source']}.yaml")] if "source" in values else []
    files += [existing("params_file", given)] if given["params_file"] else []

    def node(executable: str, name: str, own: dict, **options: object) -> Node:
        typed = {key: ParameterValue(v, value_type=type(v)) for key, v in (own | shared).items()}
        parameters = [*files, typed] if typed else files
        return Node(
            package="mac_ros",
            executable=executable,
            name=name,
            namespace=namespace,
            parameters=parameters,
            output="screen",
            **options,
        )

    actions.append(node("sparsifier_node", "mac_sparsifier", values))
    if switch("backend", given):
        actions.append(node("backend_node", "mac_backend", {}))
    if switch("rviz", given):
        layout = ["-d", str(CONFIG / "sparsifier.rviz")]
        actions.append(
            Node(
                package="rviz2",
                executable="rviz2",
                namespace=namespace,
                arguments=layout,
                parameters=[shared] if shared else None,
            )
        )
    return actions


def parsed(name: str, text: str) -> object:
    """An argument in its parameter's type, checked before anything starts."""
    kind, value = type(PARAMETERS[name].default), text
    if kind is bool:
        value = SWITCH.get(text.lower(), text)
    elif kind is not str:
        with suppress(ValueError):
            value = float(text)
    return PARAMETERS[name].checked(name, value)


def switch(name: str, given: dict[str, str]) -> bool:
    if given[name].lower() not in SWITCH:
        raise InputError(f"{name} must be true or false, not {given[name]!r}")
    return SWITCH[given[name].lower()]


def existing(name: str, given: dict[str, str]) -> str:
    path = Path(given[name]).expanduser().resolve()
    if not path.exists():
        raise InputError(f"{name}: {path} does not exist")
    return str(path)
