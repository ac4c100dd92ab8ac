"""Survival curves of a Cox model: S(t) = exp(-H(t) exp(eta)), where H is the baseline hazard."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from dvs_mpi._util.arrays import Floats
from dvs_mpi._util.labels import matching_level
from dvs_mpi._util.names import listed, quoted
from dvs_mpi._util.spelling import errors_in_python
from dvs_mpi.errors import InputError
from dvs_mpi.families import FAMILIES
from dvs_mpi.families.cox import round_off
from dvs_mpi.io.columns import read_column
from dvs_mpi.io.table import Table
from dvs_mpi.model.shard import Shard
from dvs_mpi.result.findings import Findings
from dvs_mpi.result.prediction import refuse_blanks, rows_in_memory, site_labels, warn


class Curves:
    """One result's curves at some times, a block of rows at a time.

    Like a `Predictor`, it keeps what the user should be told. `source` starts its errors.
    """

    def __init__(self, result: Findings, times: Any, source: str) -> None:
        if not FAMILIES[result.family].censored:
            raise InputError(
                f"{source}: only the cox family has survival curves, and this model is of the "
                f"{result.family} family"
            )
        if "ties" not in result.settings:
            raise InputError(
                f"{source}: an earlier release fitted this model, and kept no baseline hazard; "
                "fit it again"
            )
        if not result.baseline_hazards:
            raise InputError(
                f"{source}: the fit was to matched sets, or had one time for all rows, so it gives "
                "relative hazards, but no probabilities at any --times"
            )
        self._longest = {each.site: each.longest_time for each in result.baseline_hazards}
        self._result, self._unit = result, result.settings.get("units", {}).get("response")
        self._times = _read_times(times, self._unit)
        just_after = self._times + round_off(self._times)
        self._hazards = {each.site: each.at(just_after) for each in result.baseline_hazards}
        self._sites = dict.fromkeys(site.name for site in result.sites if site.n_rows)
        self._seen, self._n_without_site = set[str](), 0

    def survival(self, table: Table, block: Shard, eta: Floats) -> Floats:
        """Rows by times, for a `block` of the table. NaN for a row that lacks `eta` or its site."""
        # In logarithms, since a hazard of 0 times a risk that has overflowed would be NaN.
        with np.errstate(divide="ignore", over="ignore"):
            return np.exp(-np.exp(np.log(self._baselines(table, block)) + eta[:, None]))

    def notes(self) -> list[str]:
        notes, last = [], np.max(self._times - round_off(self._times))
        used = {site: end for site, end in self._longest.items() if site in {None, *self._seen}}
        if used and last > min(used.values()):
            site = min(used, key=used.__getitem__)
            where = "" if site is None else f" at the site {quoted(site)}"
            unit = f" {self._unit}" if self._unit else ""
            notes.append(
                f"the fit followed no row{where} beyond the time {used[site]:g}{unit}; after that "
                "the curves are flat only for want of data"
            )
        if without_events := sorted(self._seen - self._hazards.keys()):
            notes.append(
                f"the fit had no events at the site {listed(without_events)}, so its rows' "
                "survival is estimated as 1 at all times"
            )
        if self._result.settings.get("other_causes"):
            notes.append(
                "the fit counted other causes as censoring, so these probabilities are as if there "
                "were none; one less them overstates the event's cumulative incidence"
            )
        if self._n_without_site:
            notes.append(f"{self._n_without_site:,} rows have no site, and so no survival curve")
        return notes

    def _baselines(self, table: Table, block: Shard) -> Floats:
        """The cumulative hazard at each time: one row for all, or each row's own site's."""
        if not self._result.sites:
            return self._hazards[None][None, :]
        labels = site_labels(self._result, table, block)
        if labels is None:
            raise InputError(
                f"{table.source.path}: each of the model's sites has its own baseline hazard, so "
                "a curve needs the rows' site; name it with --site"
            )
        self._n_without_site += int(np.count_nonzero(labels == ""))
        names, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
        own = list(
            map(self._baseline, names.tolist(), map(block.place, firsts.tolist()), strict=True)
        )
        return np.reshape(own, (len(names), len(self._times)))[which]

    def _baseline(self, label: str, place: str) -> Floats:
        if not label:
            return np.full(len(self._times), np.nan)
        site = matching_level(label, self._sites)
        if site is None:
            raise InputError(
                f"{place}: the fit had no site {quoted(label)}, and so no baseline hazard for it; "
                f"it had {listed(self._sites)}. Give --site a column that holds one of these"
            )
        self._seen.add(site)
        return self._hazards.get(site, np.zeros(len(self._times)))


def _read_times(times: Any, unit: str | None) -> Floats:
    """One time or several, as numbers on the fit's scale. `unit` is its durations', if it had any.

    A number does not say its unit, so it cannot stand in for a duration, nor a duration for it.
    """
    is_one = not isinstance(times, list | tuple) and np.ndim(times) == 0
    column = read_column([np.asarray(times)[()]] if is_one else times, "--times")
    if not len(column.cells):
        raise InputError("--times must hold at least one time")
    if not (column.is_numeric or column.unit) or column.cells.dtype.kind == "b":
        raise InputError(f"--times must be all numbers or all durations, not {column.type_name}")
    values = column.values().astype(np.float64)
    if (wrong := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(
            f"--times must be finite and not negative, but one is {values[wrong][0]:g}"
        )
    if unit is None and column.unit is None:
        return values
    if unit is None:
        raise InputError(
            "--times: the fit's times were plain numbers, in a unit that it does not know; give "
            "numbers in that unit, and not durations"
        )
    if column.unit is None:
        raise InputError(
            f"--times: the fit's times were durations, counted in {unit}; give durations, such as "
            "a timedelta in Python or 365days on the command line"
        )
    given, fitted = np.array(1, f"m8[{column.unit}]"), np.array(1, f"m8[{unit}]")
    # Only the ratio that is a whole number is exact, and a time at a step must stay there.
    return values * (given / fitted) if given >= fitted else values / (fitted / given)


def survival_in_memory(
    results: Sequence[Findings], x: Any, times: Any, given: dict[str, Any]
) -> Floats:
    """Rows by results by times. `given` is as for `rows_in_memory`."""
    with errors_in_python():
        curves = [Curves(result, times, "survival") for result in results]
        table, block, eta, notes = rows_in_memory(results, x, given)
        own = [each.survival(table, block, eta[:, at]) for at, each in enumerate(curves)]
        for values in own:
            refuse_blanks(values)
    warn([*notes, *(note for each in curves for note in each.notes())])
    return np.stack(own, axis=1)
