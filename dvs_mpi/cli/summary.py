"""A result as text for the terminal."""

from dvs_mpi._util.text import printable
from dvs_mpi.cli.output import print_warnings
from dvs_mpi.families import FAMILIES
from dvs_mpi.result import Result
from dvs_mpi.result.effects import SelectedVariant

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
    if result.covariates:
        lines += ["Adjusted for", *_covariate_table(result), ""]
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
    shown = 3 if errors is None else 4
    rows, aligns = [row[:shown] for row in rows], "><>>"[:shown]
    if result.variants is not None:
        by_index = dict(zip(map(str, result.support), result.variants, strict=True))
        rows[0] += ["chr", "position", "effect", "other", "frequency"]
        for row in rows[1:]:
            row += _variant_cells(by_index[row[0]]) if row[0] else [""] * 5
    lines = _aligned(rows, aligns + ">><<>")
    if len(values) > MOST_ROWS:
        lines.append(f"  and {len(values) - MOST_ROWS} smaller ones, which --out lists")
    return lines if len(rows) > 1 else []


def _variant_cells(variant: SelectedVariant) -> list[str]:
    words = (variant.chromosome, str(variant.position), variant.effect_allele, variant.other_allele)
    return [*map(printable, words), f"{variant.frequency:.3g}"]


def _covariate_table(result: Result) -> list[str]:
    rows = [["name", "coef", "std error"]]
    for each in result.covariates[:MOST_ROWS]:
        error = "" if each.std_error is None else f"{each.std_error:.3g}"
        rows.append([printable(each.label), f"{each.coef:.5g}", error])
    more = len(result.covariates) - MOST_ROWS
    lines = _aligned([row[: 2 if result.std_errors is None else 3] for row in rows], "<>>")
    return lines + [f"  and {more} more, which --out lists"] * (more > 0)


def _aligned(rows: list[list[str]], aligns: str) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    cells = ((f"{cell:{aligns[i]}{widths[i]}}" for i, cell in enumerate(row)) for row in rows)
    return [("  " + "  ".join(row)).rstrip() for row in cells]


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
