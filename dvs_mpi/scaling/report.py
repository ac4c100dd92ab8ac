"""Measured and projected points as table rows and as a picture."""

from collections.abc import Sequence
from typing import Any

from dvs_mpi._util.figures import new_figure
from dvs_mpi.scaling.launches import Measurement
from dvs_mpi.scaling.model import SERIAL_PHASES, SHARED_PHASES, CostModel

PROJECTED_RANKS = (2, 5, 10, 20, 50, 100, 200, 500, 1000)
PROJECTED = "-projected"
PARTS = {
    "start": "launch and imports",
    "serial": "rank 0 alone",
    "shared": "each rank's rows",
    "communication": "communication and waiting",
}
HEADER = (
    *("kind", "ranks", "rows", "oversubscribed", "seconds", "speed_up", "efficiency"),
    *PARTS,
    *SHARED_PHASES,
    *SERIAL_PHASES,
    *("rounds", "bytes", "private_mb", "resident_mb", "selected"),
)
MEGABYTE = 1e6

Row = dict[str, Any]


def rows_of(kind: str, runs: Sequence[Measurement], model: CostModel) -> list[Row]:
    """The measured rows, and then the projected ones. The first run is the reference."""
    weak, first = kind == "weak", runs[0]

    def row(label: str, ranks: int, seconds: float) -> Row:
        growth = ranks / first.ranks
        speed_up = first.seconds / seconds * (growth if weak else 1)
        return dict.fromkeys(HEADER) | {
            "kind": label,
            "ranks": ranks,
            "rows": round(first.result.n_rows * (growth if weak else 1)),
            "seconds": seconds,
            "speed_up": speed_up,
            "efficiency": speed_up / growth,
            "rounds": model.rounds,
            "bytes": model.bytes,
        }

    rows = [row(kind, run.ranks, run.seconds) | _measured(run, model) for run in runs]
    for ranks in (first.ranks, *(r for r in PROJECTED_RANKS if r > first.ranks)):
        phases = model.phases(ranks, weak)
        rows.append(row(kind + PROJECTED, ranks, sum(phases.values())) | phases)
    return rows


def _measured(run: Measurement, model: CostModel) -> Row:
    own, result = CostModel.fit(run, model.latency, model.bandwidth), run.result
    phases = (*SHARED_PHASES, *SERIAL_PHASES, "communication")
    return {name: result.timings.get(name, 0.0) for name in phases} | {
        "rows": result.n_rows,
        "oversubscribed": run.oversubscribed,
        "start": own.start,
        "serial": own.serial,
        "shared": own.shared,
        "rounds": result.rounds,
        "bytes": result.bytes,
        "private_mb": round(run.private_bytes / MEGABYTE),
        "resident_mb": round(run.resident_bytes / MEGABYTE),
        "selected": " ".join(map(str, result.support)),
    }


def draw(rows: Sequence[Row], models: dict[str, CostModel]) -> Any:
    """For each kind of scaling: the measured phases, the speed-up, and the projected phases."""
    figure = new_figure((14, 4.2 * len(models)))
    for axes, (kind, model) in zip(
        figure.subplots(len(models), 3, squeeze=False), models.items(), strict=True
    ):
        measured = [row for row in rows if row["kind"] == kind]
        projected = [row for row in rows if row["kind"] == kind + PROJECTED]
        _draw_phases(axes[0], kind, measured)
        _draw_speed_up(axes[1], measured, projected)
        _draw_projection(axes[2], projected, model.crossover if kind == "strong" else None)
    return figure


def _draw_phases(axes: Any, kind: str, measured: Sequence[Row]) -> None:
    labels = [
        f"{row['ranks']}*" if row["oversubscribed"] else str(row["ranks"]) for row in measured
    ]
    bottom = [0.0] * len(measured)
    for part, label in PARTS.items():
        heights = [row[part] for row in measured]
        axes.bar(labels, heights, bottom=bottom, label=label)
        bottom = [low + height for low, height in zip(bottom, heights, strict=True)]
    marked = " (* oversubscribed)" if any(row["oversubscribed"] for row in measured) else ""
    axes.set(title=f"{kind.capitalize()} scaling, measured", xlabel=f"ranks{marked}")
    axes.set(ylabel="seconds", ylim=(0, 1.45 * max(bottom)))
    axes.legend(ncols=2, fontsize="small", loc="upper center")


def _draw_speed_up(axes: Any, measured: Sequence[Row], projected: Sequence[Row]) -> None:
    ranks = [row["ranks"] for row in projected]
    axes.loglog(ranks, [each / ranks[0] for each in ranks], ":", color="grey", label="ideal")
    axes.loglog(ranks, [row["speed_up"] for row in projected], "--k", label="projected")
    for crowded, style, label in ((False, "oC0", "measured"), (True, "xC3", "oversubscribed")):
        points = [(r["ranks"], r["speed_up"]) for r in measured if r["oversubscribed"] == crowded]
        if points:
            axes.loglog(*zip(*points, strict=True), style, label=label)
    axes.set(title="Speed-up", xlabel="ranks")
    axes.legend(fontsize="small")


def _draw_projection(axes: Any, projected: Sequence[Row], crossover: int | None) -> None:
    ranks = [row["ranks"] for row in projected]
    for part, label in PARTS.items():
        axes.loglog(ranks, [row[part] or float("nan") for row in projected], "--", label=label)
    if crossover is not None and crossover <= ranks[-1]:
        axes.axvline(crossover, color="grey", label=f"rank 0 is the limit from {crossover}")
    axes.set(title="Projection, not measured", xlabel="ranks", ylabel="seconds")
    axes.legend(fontsize="small")
