"""What a slow network costs, on test hosts, beside what the `scaling` command's model expects.

Run it as `make bench-hosts`, on an idle machine.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from timing import Lap, Row, in_turns, timed

from dvs_mpi import Result
from dvs_mpi._util.tables import markdown_table
from dvs_mpi.io.shards.folder import write_shard
from dvs_mpi.scaling.launches import Measurement
from dvs_mpi.scaling.model import DEFAULT_BANDWIDTH, CostModel
from dvs_mpi.study.cases import CASES, PAPER_COLUMNS, PAPER_ROWS, make_shard

sys.path.append(str(Path(__file__).resolve().parent.parent / "tests" / "hosts"))
from network import Network, network

ROUND_TRIPS = (0, 5, 50)  # ms
FLAGS = {"one round": [], "--refine": ["--refine"]}
BARE_START = "from mpi4py import MPI"
PING = """
import time
from mpi4py import MPI
comm, laps = MPI.COMM_WORLD, []
for _ in range(9):
    start = time.perf_counter()
    if comm.rank == 0:
        comm.Send(bytes(1), 1)
    comm.Recv(bytearray(1), 1 - comm.rank)
    if comm.rank == 1:
        comm.Send(bytes(1), 0)
    laps.append(time.perf_counter() - start)
if comm.rank == 0:
    print(sorted(laps)[4])
"""


def launch(net: Network, *words: object) -> Lap:
    seconds, done = timed(net.run, range(len(net.hosts)), *words)
    assert done.returncode == 0, done.stderr
    return Lap(seconds, Result.load(net.folder / "r.json") if "screen" in words else None)


def measure(n_hosts: int, round_trip: int, repeats: int) -> tuple[float, dict[str, Lap]]:
    """The real round trip, and whole launches of the paper's Case 2.1 with a shard on each host."""
    with tempfile.TemporaryDirectory() as name, network(Path(name), n_hosts, round_trip) as net:
        for at, host in enumerate(net.hosts):
            shard = make_shard(CASES["2.1"], at, n_hosts, PAPER_ROWS, PAPER_COLUMNS, 0)
            write_shard(host.disk, f"shard-{at}", shard)
        screen = "-m", "dvs_mpi", "screen", "local", "--node-local", "--family", "binomial"
        runners = {
            k: partial(launch, net, *screen, "--out", "r.json", *v) for k, v in FLAGS.items()
        }
        laps = in_turns({"bare": partial(launch, net, "-c", BARE_START), **runners}, repeats)
        return float(net.run([0, 1], "-c", PING).stdout), laps


def rows(n_hosts: int, repeats: int) -> Iterator[Row]:
    """`added` is against no delay, and leaves out what the delay adds to a bare start of MPI."""
    runs = [measure(n_hosts, round_trip, repeats) for round_trip in ROUND_TRIPS]
    least, first = runs[0]
    for setting in FLAGS:
        for round_trip, laps in runs:
            (seconds, result), bare = laps[setting], laps["bare"].seconds
            added = seconds - bare - (first[setting].seconds - first["bare"].seconds)
            run = Measurement(n_hosts, seconds, result, 0, 0, False)
            before, after = (
                CostModel.fit(run, each / 2, DEFAULT_BANDWIDTH).phases(n_hosts, False)
                for each in (least, round_trip)
            )
            expected = after["communication"] - before["communication"]
            yield {
                "hosts": n_hosts,
                "setting": setting,
                "round trip, ms": f"{1e3 * round_trip:.1f}",
                "rounds": result.rounds,
                "kB": round(result.bytes / 1e3),
                "launch, s": f"{seconds:.2f}",
                "bare MPI, s": f"{bare:.2f}",
                "added, s": f"{added:.2f}",
                "model, s": f"{expected:.2f}",
                "error, s": f"{expected - added:+.2f}",
                "selected": " ".join(map(str, result.support)),
            }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, nargs="+", default=[2, 4])
    parser.add_argument("--repeats", type=int, default=7)
    args = parser.parse_args()
    for n_hosts in args.hosts:
        print(markdown_table(list(rows(n_hosts, args.repeats))), flush=True)


if __name__ == "__main__":
    main()
