"""Test hosts on a lossy bridge. All of it lives in new namespaces that reach nothing else."""

import json
import shutil
import subprocess

_HOLD = ["sh", "-c", "echo ready && exec cat"]  # keeps a namespace alive until its input closes


def obstacle():
    """Why no such network can be made here; empty if one can."""
    for tool in ("unshare", "nsenter", "ip", "nft"):
        if not shutil.which(tool):
            return f"needs {tool}"
    probe = (
        "ip link add hub type bridge && ip link add type veth && nft add table bridge probe"
        " && mount -t tmpfs none /dev/shm"
    )
    result = subprocess.run(["unshare", "-rnm", "sh", "-c", probe], capture_output=True, text=True)
    return f"cannot make network namespaces: {result.stderr.strip()}" if result.returncode else ""


class Network:
    def __init__(self, hosts, loss_percent):
        self._hosts, self._loss_percent, self._holders = hosts, loss_percent, {}
        self._addresses = [f"192.0.2.{number + 1}" for number in range(len(hosts))]

    def __enter__(self):
        self._hold("hub", ["unshare", "-rnm"])
        self._run("hub", "ip link add hub type bridge && ip link set hub up")
        for host, address in zip(self._hosts, self._addresses, strict=True):
            pid = self._hold(host, [*self.prefix("hub"), "unshare", "-nm"])
            self._run("hub", f"ip link add {host} type veth peer name eth0 netns {pid}")
            self._run("hub", f"ip link set {host} master hub up")
            self._run(host, f"ip address add {address}/24 dev eth0 && ip link set eth0 up")
            # With a /dev/shm each, the hosts have no shared memory to go around the links.
            self._run(host, "ip link set lo up && mount -t tmpfs none /dev/shm")
        rules = f"""
            table bridge link {{
                counter lost {{ }}
                chain partition {{ type filter hook forward priority 0; }}
                chain loss {{
                    type filter hook forward priority 1;
                    numgen random mod 100 < {self._loss_percent} counter name lost drop
                }}
            }}
        """
        self._run("hub", "nft -f -", input=rules)
        return self

    def __exit__(self, *_):
        for holder in self._holders.values():
            holder.communicate()

    @property
    def environment(self):
        peers = ";".join(self._addresses)
        return {"ROS_AUTOMATIC_DISCOVERY_RANGE": "LOCALHOST", "ROS_STATIC_PEERS": peers}

    @property
    def packets_lost(self):
        listing = json.loads(self._run("hub", "nft -j list counter bridge link lost"))
        return listing["nftables"][-1]["counter"]["packets"]

    def datagrams_split(self, host):
        """How many of those that a host sent were larger than a packet."""
        names, values = self._run(host, "grep ^Ip: /proc/net/snmp").splitlines()
        return int(values.split()[names.split().index("FragOKs")])

    def prefix(self, host):
        """Put before a command to run it on a host."""
        pid = str(self._holders[host].pid)
        return ["nsenter", "-t", pid, "-U", "-n", "-m", "--preserve-credentials", "--wd=."]

    def partition(self):
        self._run("hub", "nft add rule bridge link partition drop")

    def heal(self):
        self._run("hub", "nft flush chain bridge link partition")

    def _hold(self, name, command):
        holder = subprocess.Popen([*command, *_HOLD], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holders[name] = holder
        assert holder.stdout.readline() == b"ready\n"
        return holder.pid

    def _run(self, host, command, **options):
        words = [*self.prefix(host), "sh", "-c", command]
        return subprocess.check_output(words, text=True, **options)
