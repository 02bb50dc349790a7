"""A ROS domain for one test process, so that its nodes never meet those of another."""

import os
import socket

# ROS's own isolated tests (domain_coordinator) reserve domain n by binding this port plus n.
_FIRST_PORT = 22119
_DOMAINS = range(100, 0, -1)  # people pick low ones, and higher ones overlap the ephemeral ports


def reserve_domain():
    """Set ROS_DOMAIN_ID to a free domain, which stays reserved until the result is closed."""
    for domain in _DOMAINS:
        if str(domain) == os.environ.get("ROS_DOMAIN_ID"):  # a robot may be running there
            continue
        reservation = socket.socket()
        try:
            reservation.bind(("127.0.0.1", _FIRST_PORT + domain))
        except OSError:
            reservation.close()
        else:
            os.environ["ROS_DOMAIN_ID"] = str(domain)
            return reservation
    raise RuntimeError("every ROS domain is reserved: wait for another test run to end")
