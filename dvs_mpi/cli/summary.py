"""A result as text for the terminal."""

from dvs_mpi._util.text import printable
from dvs_mpi.cli.output import print_warnings
from dvs_mpi.families import FAMILIES
from dvs_mpi.result import Result

MOST_ROWS = 100  # a baseline can select thousands of columns


def publish(result: Result, out: str | None) -> None:
    """Write the result file and print the summary. Neither is lost if the other fails."""
    try:
        if out is not None:
            result.save(out)
    finally:
        print(summary(result), flush=True)
        print_warnings(result.warnings)


def summary(result: Result) -> str:
    settings = result.settings
    where = _count(settings["shards"], "shard")
    if "ranks" in settings:
        where += f" on {_count(settings['ranks'], 'rank')}"
    size = f"{result.n_rows:,} rows x {result.n_columns:,} columns"
    lines = [f"{result.family.capitalize()}, {size}, {where}, {setting_name(result)}"]
    if result.classes is not None:
        lines.append(
            printable(f"The event is {result.classes[1]!r}, against {result.classes[0]!r}")
        )
    kept = f", beside {len(result.kept)} kept" if result.kept else ""
    lines += ["", f"Selected {_count(len(result.support) - len(result.kept), 'column')}{kept}"]
    lines += [*_table(result), ""]
    if result.ebic is not None:
        lines.append("Standard errors are not adjusted for selection")
        lines.append(
            f"Log-likelihood {result.log_likelihood:.2f}, deviance {result.deviance:.6g}, "
            f"EBIC {result.ebic:.2f}"
        )
    if FAMILIES[result.family].has_scale and result.dispersion and not settings["as_published"]:
        lines.append(f"Noise variance {result.dispersion:.4g}")
    phases = [
        f"{name} {seconds:.2f}" for name, seconds in result.timings.items() if name != "total"
    ]
    lines.append(f"{_count(result.rounds, 'round')}, {result.bytes:,} bytes sent by each rank")
    lines.append(f"Time {result.timings['total']:.2f} s: {', '.join(phases)}")
    return "\n".join(lines)


def setting_name(result: Result) -> str:
    settings = result.settings
    if settings.get("method", "dvs") != "dvs":
        return f"{settings['method']} screening"
    if settings.get("as_published"):
        return "as published"
    return "refined" if settings.get("refine") else "one round"


def _table(result: Result) -> list[str]:
    values = result.coef if result.scores is None else result.scores
    errors = result.std_errors
    rows = [["index", "name", "coef" if result.scores is None else "score", "std error"]]
    if result.scores is None and result.settings["intercept"]:
        rows.append(
            ["", "(intercept)", f"{result.intercept:.5g}", f"{result.intercept_std_error or 0:.3g}"]
        )
    for at in sorted(abs(values).argsort()[::-1][:MOST_ROWS]):
        index = int(result.support[at])
        name = printable(result.name_of(index)) + (" (kept)" if index in result.kept else "")
        rows.append(
            [str(index), name, f"{values[at]:.5g}", "" if errors is None else f"{errors[at]:.3g}"]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    aligns = ">", "<", ">", ">"
    shown = 3 if errors is None else 4
    lines = [
        "  " + "  ".join(f"{row[i]:{aligns[i]}{widths[i]}}" for i in range(shown)) for row in rows
    ]
    if len(values) > MOST_ROWS:
        lines.append(f"  and {len(values) - MOST_ROWS} smaller ones, which --out lists")
    return lines if len(rows) > 1 else []


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
