"""Recovery and false columns in the designs of survival studies, with 1,500 columns in 8 shards."""

from replicating import run_parts

# isort: split
import numpy as np

import dvs_mpi

N_COLUMNS = 1500
SETTINGS = {"one round": {"shards": 8}, "refined": {"shards": 8, "refine": True}}


def effects(rng, n_true: int, size: float) -> np.ndarray:
    coef = np.zeros(N_COLUMNS)
    coef[rng.choice(N_COLUMNS, n_true, replace=False)] = size * rng.choice([-1, 1], n_true)
    return coef


def start_stop_rows(rng, coef: np.ndarray, recurrent: bool = False, tied: bool = False):
    """Up to 8 visits for each of 1,000 people, in the people's order, under a rising hazard.

    A third of the columns are fixed, a third change at each visit, and a third also drift with
    time. With `recurrent` events, people stay after one, and differ in their frailty.
    `tied` times are rounded up to whole numbers.
    """
    person, start, rows = np.arange(1000), np.zeros(1000), []
    fixed = rng.standard_normal((1000, N_COLUMNS))
    frailty = rng.standard_normal(1000) * recurrent
    for _ in range(8):
        x = fixed[person]
        x[:, N_COLUMNS // 3 :] += rng.standard_normal((len(person), N_COLUMNS - N_COLUMNS // 3))
        x[:, -N_COLUMNS // 3 :] += 0.5 * start[:, None]
        event = np.sqrt(start**2 + 25 * rng.exponential(np.exp(-x @ coef - frailty[person])))
        stop = np.minimum(event, start + rng.uniform(0.2, 1.8, len(person)))
        stop = np.ceil(stop) if tied else stop
        rows.append((x, stop, event <= stop, start, person))
        stays = (stop < event) | recurrent
        person, start = person[stays], stop[stays]
    order = np.argsort(np.concatenate([each[-1] for each in rows]), kind="stable")
    x, stop, status, start, person = (np.concatenate(v)[order] for v in zip(*rows, strict=True))
    return x, stop, {"status": status, "entry": start}, person


def matched_sets(rng, coef: np.ndarray, n_sets: int, size: int):
    """One case in each set. Half of every column's variance lies between the sets."""
    sets = np.arange(n_sets * size) // size
    x = rng.standard_normal((len(sets), N_COLUMNS)) + rng.standard_normal((n_sets, N_COLUMNS))[sets]
    risk = (x @ coef + rng.gumbel(size=len(sets))).reshape(n_sets, size)
    case = (risk == risk.max(axis=1, keepdims=True)).ravel()
    return x, np.ones(len(sets)), {"status": case, "site": sets}


def designs(rng, coef: np.ndarray):
    x, stop, given, person = start_stop_rows(rng, coef)
    yield "start-stop rows", x, stop, given
    yield "the same, with clusters", x, stop, given | {"cluster": person}
    x, stop, given, _ = start_stop_rows(rng, coef, tied=True)
    yield "whole times, Efron's ties", x, stop, given | {"ties": "efron"}
    x, stop, given, person = start_stop_rows(rng, coef, recurrent=True)
    yield "recurrent events, with clusters", x, stop, given | {"cluster": person}
    yield "800 sets of 4", *matched_sets(rng, coef, 800, 4)
    yield "2,500 pairs", *matched_sets(rng, coef, 2500, 2)


def noise(rng):
    """Columns selected where none has an effect."""
    for name, x, time, given in designs(rng, np.zeros(N_COLUMNS)):
        found = {s: dvs_mpi.screen(x, time, "cox", **given, **own) for s, own in SETTINGS.items()}
        yield {"design": name}, {setting: result.k for setting, result in found.items()}


def recovery(rng):
    """Exact recovery of 5 effects of 0.35, and how often a run that misses it says so."""
    coef = effects(rng, 5, 0.35)
    for name, x, time, given in designs(rng, coef):
        figures = {}
        for setting, options in SETTINGS.items():
            result = dvs_mpi.screen(x, time, "cox", **given, **options)
            figures[setting] = is_exact = np.array_equal(result.support, np.flatnonzero(coef))
            if setting == "one round":
                figures["exact or warned"] = is_exact or bool(result.warnings)
        yield {"design": name}, figures


if __name__ == "__main__":
    run_parts({"noise": (noise, 40), "recovery": (recovery, 40)}, __doc__)
