"""The nodes as `ros2 run` starts them."""

from mac_ros.nodes.startup import guard_imports


def sparsifier_node() -> int:
    guard_imports()
    from mac_ros.nodes.sparsifier_node import main

    return main()


def backend_node() -> int:
    guard_imports()
    from mac_ros.nodes.backend_node import main

    return main()
