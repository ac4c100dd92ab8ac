"""`python -m dvs_mpi.scaling.probe FOLDER COMMAND...`: each rank also notes its memory."""

import json
import os
import resource
import runpy
import sys
import threading
import time

from dvs_mpi._util.workers import usable_cores

SAMPLE_SECONDS = 0.01
KIB = 1024


def private_bytes() -> int:
    """Resident memory that is not a mapped file. The kernel keeps no peak of it, so we sample."""
    try:
        with open("/proc/self/statm") as file:
            _, resident, shared, *_ = map(int, file.read().split())
    except OSError:
        return 0
    return (resident - shared) * resource.getpagesize()


def main() -> None:
    folder, peak = sys.argv.pop(1), private_bytes()

    def watch() -> None:
        nonlocal peak
        while True:
            time.sleep(SAMPLE_SECONDS)
            peak = max(peak, private_bytes())

    threading.Thread(target=watch, daemon=True).start()
    try:
        runpy.run_module("dvs_mpi", run_name="__main__")
    finally:
        resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        resident *= 1 if sys.platform == "darwin" else KIB
        node = os.uname().nodename
        facts = {"node": node, "cores": sorted(usable_cores()), "resident": resident}
        with open(os.path.join(folder, f"rank-{node}-{os.getpid()}.json"), "w") as file:
            json.dump({**facts, "private": peak or resident}, file)


if __name__ == "__main__":
    main()
