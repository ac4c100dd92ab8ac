"""Starting the program on some ranks, and measuring the whole launch."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from dvs_mpi._util.workers import THREAD_VARIABLES
from dvs_mpi.errors import InputError
from dvs_mpi.parallel.launch import INSTALL_ADVICE
from dvs_mpi.result import Result

DEFAULT_LAUNCHER = "mpirun -n {ranks}"
ERROR_PREFIX = "dvs-mpi: error: "


@dataclass(frozen=True)
class Measurement:
    ranks: int
    seconds: float  # from the launcher's start to its exit
    result: Result
    private_bytes: int  # the largest of any rank
    resident_bytes: int  # the same, with mapped files
    oversubscribed: bool


@dataclass(frozen=True)
class Launcher:
    template: str = DEFAULT_LAUNCHER
    threads: int = 1  # for each rank

    def command(self, ranks: int) -> list[str]:
        """The words that start Python on `ranks` ranks."""
        if "{ranks}" not in self.template:
            raise InputError(f"--launcher needs {{ranks}} in it, as in {DEFAULT_LAUNCHER!r}")
        try:
            program, *words = shlex.split(self.template.replace("{ranks}", str(ranks)))
        except ValueError as error:
            raise InputError(f"--launcher {self.template!r}: {error}") from error
        search = os.pathsep.join([os.path.dirname(sys.executable), os.environ.get("PATH", "")])
        if (found := shutil.which(program, path=search)) is None:
            raise InputError(f"the launcher {program} was not found; {INSTALL_ADVICE}")
        return [found, *words, sys.executable]

    def run(self, ranks: int, words: Sequence[object]) -> float:
        """Run Python with `words`; returns the seconds that it took."""
        command = [*self.command(ranks), *map(str, words)]
        environment = {**os.environ, **dict.fromkeys(THREAD_VARIABLES, str(self.threads))}
        start = time.perf_counter()
        done = subprocess.run(
            command, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
        )
        if done.returncode:
            said = done.stderr.rpartition(ERROR_PREFIX)[2].split()
            raise InputError(f"the run on {ranks} ranks failed: {' '.join(said)}")
        return time.perf_counter() - start

    def measure(self, ranks: int, screen: Sequence[object], scratch: Path) -> Measurement:
        """Time `screen` with the given arguments. All ranks must be able to write to `scratch`."""
        with tempfile.TemporaryDirectory(dir=scratch) as name:
            out = Path(name, "result.json")
            probe = ["-m", "dvs_mpi.scaling.probe", name]
            seconds = self.run(ranks, [*probe, "screen", *screen, "--out", out])
            result = Result.load(out)
            notes = [json.loads(path.read_text()) for path in Path(name).glob("rank-*.json")]
        if result.settings["ranks"] != ranks:
            raise InputError(f"the launcher gave {result.settings['ranks']} ranks, not {ranks}")
        cores, wanted = defaultdict[str, set[int]](set), defaultdict[str, int](int)
        for note in notes:
            cores[note["node"]].update(note["cores"])
            wanted[note["node"]] += self.threads
        return Measurement(
            ranks,
            seconds,
            result,
            private_bytes=max(note["private"] for note in notes),
            resident_bytes=max(note["resident"] for note in notes),
            oversubscribed=any(wanted[node] > len(cores[node]) for node in cores),
        )

    def typical(
        self, ranks: int, screen: Sequence[object], scratch: Path, repeats: int
    ) -> Measurement:
        """The run with the median time."""
        runs = [self.measure(ranks, screen, scratch) for _ in range(repeats)]
        return sorted(runs, key=lambda run: run.seconds)[repeats // 2]
