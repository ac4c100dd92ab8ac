"""From the design's coefficients to those of the user's columns, levels and knots."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dvs_mpi._util.arrays import Floats, Indices
from dvs_mpi._util.names import natural_key
from dvs_mpi.result.effects import Effect, Group

if TYPE_CHECKING:
    from dvs_mpi.model.coding import Layout
    from dvs_mpi.model.kinds import Key
    from dvs_mpi.model.preparation import Prepared
    from dvs_mpi.model.terms import Model
    from dvs_mpi.solvers.held_out import HeldOut


@dataclass(frozen=True)
class Estimates:
    """A column that the model lacks, since its others make it redundant, has 0 and no error."""

    model: Model
    covariance: Floats | None
    layout: Layout
    tested: HeldOut | None = None

    def fields(self, support: Indices) -> dict[str, Any]:
        """Those of a `Result`."""
        coef, errors = self.plain(support)
        coded = {j: at for at, j in enumerate(support.tolist()) if j in self.layout.codings}
        covariates = (key for key in self.layout.codings if isinstance(key, str))
        fields = {
            "coef": coef,
            "std_errors": None if self.covariance is None else errors,
            "effects": tuple(each for j in coded for each in self._effects(j)),
            "covariates": tuple(each for name in covariates for each in self._effects(name)),
        }
        if self.tested is None:
            return fields
        degrees, (present, places) = np.full(len(support), np.nan), self._find(support)
        degrees[present] = self.tested.degrees[places]
        p_values, intervals = self.tested.test(coef, errors, degrees)
        for j, at in coded.items():
            p_values[at] = self.tested.joint_test(self.layout.places[j])
        return fields | {"p_values": p_values, "intervals": intervals}

    def plain(self, support: Indices) -> tuple[Floats, Floats]:
        """Coefficients and their errors; NaN for a factor or a curve, which has several."""
        coef, errors = self.model.on(support).coef, np.full(len(support), np.nan)
        present, places = self._find(support)
        if self.covariance is not None:
            errors[present] = np.sqrt(np.abs(self.covariance[places, places]))
        coded = np.isin(support, self.layout.coded)
        return np.where(coded, np.nan, coef), np.where(coded, np.nan, errors)

    @cached_property
    def _places(self) -> dict[int, int]:
        return {j: at for at, j in enumerate(self.model.columns.tolist())}

    def _find(self, columns: Indices) -> tuple[Indices, Indices]:
        """Which of these the model has, and where."""
        places = np.array([self._places.get(j, -1) for j in columns.tolist()], np.intp)
        return np.flatnonzero(places >= 0), places[places >= 0]

    def _effects(self, key: Key) -> list[Effect]:
        coding = self.layout.codings[key]
        present, places = self._find(self.layout.places[key][: len(coding.labels)])
        index, effects = key if isinstance(key, int) else None, []
        for at, contrast in enumerate(coding.contrasts[:, present]):
            used, weights = places[contrast != 0], contrast[contrast != 0]
            coef, error = float(weights @ self.model.coef[used]), None
            if self.covariance is not None and len(used):
                error = float(np.sqrt(abs(weights @ self.covariance[np.ix_(used, used)] @ weights)))
            level = coding.levels[at] if coding.levels else None
            knot = coding.knots[at] if coding.knots else None
            count = coding.counts[at] if coding.levels and index is not None else None
            effects.append(
                self._with_test(Effect(coding.name, level, coef, error, knot, index, count), used)
            )
        return sorted(effects, key=lambda effect: natural_key(effect.level or ""))

    def _with_test(self, effect: Effect, places: Indices) -> Effect:
        if self.tested is None or effect.std_error is None:
            return effect
        if np.isnan(effect.std_error):
            return replace(effect, std_error=None)
        figures = effect.coef, effect.std_error, self.tested.degrees[places].min()
        p_values, ends = self.tested.test(*np.array(figures)[:, None])
        return replace(effect, p_value=float(p_values[0]), interval=tuple(ends[0].tolist()))


def groups(support: Indices, data: Prepared, tested: HeldOut | None) -> tuple[Group, ...]:
    """The user's groups that have several of these columns."""
    members: dict[str, list[int]] = {}
    if data.dataset.groups is not None:
        for index, label in zip(
            support.tolist(), data.dataset.groups[support].tolist(), strict=True
        ):
            members.setdefault(label, []).append(index)
    return tuple(
        Group(
            label,
            tuple(own),
            None if tested is None else tested.joint_test(data.terms.whole(np.array(own))),
        )
        for label, own in members.items()
        if label and len(own) > 1
    )
