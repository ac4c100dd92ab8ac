"""A cost model that projects one measured run to more ranks. `docs/clusters.md` states it."""

import math
from dataclasses import dataclass

from dvs_mpi.scaling.launches import Measurement

SERIAL_PHASES = ("pilot", "sweep", "refine")  # on rank 0 alone
SHARED_PHASES = ("load", "checks", "pass")  # each rank does its own rows
DEFAULT_LATENCY, DEFAULT_BANDWIDTH = 20e-6, 1.25e9
FIXED_STEPS = 4  # gathers: the ranks' places, their files, their shards' summaries, and the end
STEPS_PER_ROUND = 3  # the query, and the Allreduce's two halves
FIRST_WINDOW = 14_600  # bytes that a new TCP connection sends at once; each round trip doubles it


@dataclass(frozen=True)
class CostModel:
    ranks: int  # of the measured run
    start: float  # seconds to launch, import and exit
    serial: float
    shared: float  # on each of the measured ranks
    rounds: int
    bytes: int
    latency: float  # seconds for one message; assumed
    bandwidth: float  # bytes a second; assumed

    @staticmethod
    def fit(run: Measurement, latency: float, bandwidth: float) -> CostModel:
        timings = run.result.timings
        serial, shared = (
            sum(timings.get(name, 0.0) for name in names)
            for names in (SERIAL_PHASES, SHARED_PHASES)
        )
        start = run.seconds - serial - shared - timings.get("communication", 0.0)
        traffic = run.result.rounds, run.result.bytes
        return CostModel(run.ranks, start, serial, shared, *traffic, latency, bandwidth)

    def phases(self, ranks: int, weak: bool) -> dict[str, float]:
        """Projected seconds. In weak scaling, each rank keeps its number of rows."""
        partners = math.ceil(math.log2(ranks))  # each gets half the bytes of the one before
        doublings = (math.log2(1 + self.bytes / 2**at / FIRST_WINDOW) for at in range(partners))
        hops: float = partners * (FIXED_STEPS + STEPS_PER_ROUND * self.rounds)
        hops += 2 * sum(max(each - 1, 0) for each in doublings)
        sent = 2 * self.bytes * (ranks - 1) / ranks
        return {
            "start": self.start,
            "serial": self.serial,
            "shared": self.shared if weak else self.shared * self.ranks / ranks,
            "communication": hops * self.latency + sent / self.bandwidth,
        }

    @property
    def crossover(self) -> int:
        """In strong scaling, the ranks from which rank 0's own work outlasts a rank's share."""
        return max(1, math.ceil(self.shared * self.ranks / self.serial))
