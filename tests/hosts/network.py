"""Test hosts on one Linux machine: each has its own network stack, name and data folder.

This runs only inside `tests/hosts/isolated`, whose network has no route to any other, and whose
end removes all that is made here.
"""

import os
import shlex
import signal
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

ISOLATED = "DVS_TEST_HOSTS" in os.environ
SUBNET = "192.0.2"  # reserved for examples
START_SECONDS = 10
# The hosts share a kernel, so MPI must be told not to look for shared memory between them.
OVER_TCP = {"UCX_TLS": "tcp,self", "UCX_NET_DEVICES": "eth0", "OMP_NUM_THREADS": "1"}
# The delay lines end with their input, so it stays open.
QUIET = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}


def shell(script):
    done = subprocess.run(["sh", "-ec", script], capture_output=True, text=True, timeout=30)
    assert done.returncode == 0, f"{script}: {done.stderr}"
    return done.stdout


def wait_until(condition, what, seconds=START_SECONDS):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.01)


@dataclass
class Host:
    name: str
    address: str
    disk: Path  # what the host, and no other, sees as `Network.local`
    pid: int  # of the process that holds its namespaces

    @property
    def enter(self):
        return f"nsenter --target {self.pid} --net --uts --mount --ipc"

    def cut_off(self):
        """Its packets vanish, and neither side is told."""
        shell(f"ip link set {self.name}-link nomaster")

    def processes(self):
        """Those that have been started on it, and have not ended."""
        found = shell(f"pgrep --ns {self.pid} --nslist net").split()
        return [int(pid) for pid in found if int(pid) != self.pid]

    def send(self, number):
        for pid in self.processes():
            with suppress(ProcessLookupError):
                os.kill(pid, number)


@dataclass
class Network:
    folder: Path  # shared by all hosts
    hosts: list[Host]

    @property
    def local(self):
        return self.folder / "local"

    def launcher(self, ranks):
        """The words that start ranks from the first host. `ranks` are their hosts' numbers."""
        mpirun = Path(sys.executable).with_name("mpirun")
        variables = [f"{name}={value}" for name, value in OVER_TCP.items()]
        return [
            *self.hosts[0].enter.split(),
            *(f"--wdns={self.folder}", "env", *variables, str(mpirun)),
            *("-launcher", "rsh", "-launcher-exec", str(self.folder / "rsh")),
            *("-hosts", ",".join(self.hosts[at].name for at in ranks), "-n", str(len(ranks))),
        ]

    def start(self, ranks, *words):
        """Python on those hosts, in the shared folder."""
        return subprocess.Popen(
            [*self.launcher(ranks), sys.executable, *map(str, words)],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )

    def run(self, ranks, *words, timeout=120):
        process = self.start(ranks, *words)
        out, err = process.communicate(timeout=timeout)
        return subprocess.CompletedProcess(process.args, process.returncode, out, err)


@contextmanager
def network(folder, n_hosts, round_trip_ms=None):
    """Hosts on a bridge. With `round_trip_ms`, even 0, their links pass through delay lines."""
    assert ISOLATED, "run this under tests/hosts/isolated"
    (folder / "local").mkdir(parents=True)
    names = [f"host{at}" for at in range(n_hosts)]
    table = [f"{SUBNET}.{at + 1} {name}\n" for at, name in enumerate(names)]
    (folder / "hosts").write_text("".join(["127.0.0.1 localhost\n", *table]))
    with ExitStack() as stack:
        shell("ip link add switch up type bridge")
        stack.callback(shell, "ip link delete switch")
        hosts = [_host(folder, name, at + 1, stack) for at, name in enumerate(names)]
        for at, host in enumerate(hosts):
            _connect(host, folder, round_trip_ms, stack)
            for other in hosts[:at] + hosts[at + 1 :]:  # spares the first packet a round trip
                entry = f"{other.address} lladdr {_mac(other.address)} dev eth0"
                shell(f"{host.enter} ip neighbour add {entry}")
        cases = "".join(f'{host.name}) exec {host.enter} sh -c "$*";;\n' for host in hosts)
        (folder / "rsh").write_text(f'#!/bin/sh\nhost=$1\nshift\ncase "$host" in\n{cases}esac\n')
        (folder / "rsh").chmod(0o755)
        yield Network(folder, hosts)


def _background(stack, *words):
    process = stack.enter_context(subprocess.Popen([*map(str, words)], **QUIET))
    stack.callback(process.kill)
    return process


def _mac(address):
    return f"02:00:00:00:00:{int(address.rpartition('.')[2]):02x}"


def _host(folder, name, number, stack):
    disk, ready = folder / "disks" / name, folder / f"{name}.ready"
    disk.mkdir(parents=True)
    steps = [
        ["hostname", name],
        ["mount", "--bind", folder / "hosts", "/etc/hosts"],
        ["mount", "--bind", disk, folder / "local"],
        ["mount", "-t", "tmpfs", "none", folder / "disks"],
        ["mount", "-t", "tmpfs", "none", "/dev/shm"],
        ["ip", "link", "set", "lo", "up"],
        ["touch", ready],
        ["exec", "sleep", "infinity"],
    ]
    script = " && ".join(shlex.join(map(str, step)) for step in steps)
    spaces = ("--net", "--uts", "--ipc", "--mount")
    holder = _background(stack, "unshare", *spaces, "sh", "-c", script)
    wait_until(ready.exists, name)
    ready.unlink()
    host = Host(name, f"{SUBNET}.{number}", disk, holder.pid)
    stack.callback(host.send, signal.SIGKILL)
    peer = f"eth0 address {_mac(host.address)} netns {host.pid}"
    shell(f"ip link add {name}-link up type veth peer name {peer}")
    stack.callback(shell, f"ip link delete {name}-link || true")
    shell(f"{host.enter} sh -ec 'ip address add {host.address}/24 dev eth0; ip link set eth0 up'")
    return host


def _connect(host, folder, round_trip_ms, stack):
    """A round trip crosses two links twice."""
    name = host.name
    if round_trip_ms is None:
        shell(f"ip link set {name}-link master switch")
        return
    shell(f"ip link add {name}-side up type bridge; ip link set {name}-link master {name}-side")
    stack.callback(shell, f"ip link delete {name}-side")
    for tap, bridge in ((f"{name}-a", f"{name}-side"), (f"{name}-b", "switch")):
        shell(f"ip tuntap add {tap} mode tap; ip link set {tap} up master {bridge}")
        stack.callback(shell, f"ip link delete {tap}")
    hub = Path("/run", f"{name}-hub-{time.monotonic_ns()}")
    _background(stack, "vde_switch", "--hub", "--tap", f"{name}-a", "--sock", hub)
    wait_until((hub / "ctl").exists, "vde_switch")
    ends = f"{hub}:tap://{name}-b"
    _background(stack, "wirefilter", "-v", ends, "-d", round_trip_ms / 4)
    for tap in (f"{name}-a", f"{name}-b"):
        wait_until(lambda tap=tap: "forwarding" in shell(f"bridge link show dev {tap}"), tap)
