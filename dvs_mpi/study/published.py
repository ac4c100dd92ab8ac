"""The figures of the paper's Tables 1 to 3, and which of them cannot be right."""

import csv
from collections.abc import Mapping
from functools import cache
from importlib.resources import files

from dvs_mpi.study.methods import DVS_SETTINGS
from dvs_mpi.study.metrics import CRITERIA

CREDIT = (
    'Diao, Qu, Li and Sun, "Distributed variable screening for generalized linear models" '
    "(arXiv 2405.04254), Tables 1 to 3"
)
ROUNDING = 0.01 + 1e-9  # two figures printed to two decimals can differ by this without cause

Figures = Mapping[str, float]


def published(method: str, case: str, shards: int) -> Figures | None:
    """The paper's row, if it has that cell. Its DVS row serves all three DVS settings."""
    return _tables().get(("dvs" if method in DVS_SETTINGS else method, case, shards))


def impossible(figures: Figures) -> list[str]:
    """The bounds that a row breaks beyond rounding.

    A replication that keeps every true column adds 1 to both SC and PSR, so PSR >= SC. One that
    is exactly right adds 1 to CF and 0 to FDR, so FDR <= 1 - CF.
    """
    excess = {
        "PSR<SC": figures["sc"] - figures["psr"],
        "FDR>1-CF": figures["fdr"] + figures["cf"] - 1,
    }
    return [bound for bound, amount in excess.items() if amount > ROUNDING]


@cache
def _tables() -> dict[tuple[str, str, int], Figures]:
    lines = (files("dvs_mpi.study") / "published.csv").read_text().splitlines()
    return {
        (row["method"], row["case"], int(row["shards"])): {c: float(row[c]) for c in CRITERIA}
        for row in csv.DictReader(line for line in lines if not line.startswith("#"))
    }
