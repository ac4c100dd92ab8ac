"""Survival data for the tests, and Cox's model by brute force, one event time after another."""

import numpy as np


def late_entry(rng, eta, step=None):
    """Entry and exit on the scale of age, under a hazard that rises with it; and the status."""
    entry = rng.uniform(40, 70, len(eta))
    death = 10 * np.log(np.exp(entry / 10) + 400 * rng.exponential(np.exp(-eta)))
    time = np.minimum(death, entry + rng.uniform(2, 20, len(eta)))
    status = (time == death).astype(float)
    if step:
        return np.floor(entry / step) * step, np.ceil(time / step) * step, status
    return entry, time, status


def start_stop(rng, n_people, n_columns, effects=()):
    """A row for each of a person's visits. Odd columns change from visit to visit."""
    fixed, person = rng.standard_normal((n_people, n_columns)), np.arange(n_people)
    start, rows = np.zeros(n_people), []
    for _ in range(6):
        x = fixed[person]
        x[:, 1::2] += rng.standard_normal(x[:, 1::2].shape)
        death = start + rng.exponential(4 * np.exp(-x[:, : len(effects)] @ np.array(effects)))
        stop = np.minimum(death, start + rng.uniform(0.2, 1.8, len(person)))
        rows.append((x, start, stop, (stop == death).astype(float), person))
        person, start = person[stop < death], stop[stop < death]
    columns = [np.concatenate(each) for each in zip(*rows, strict=True)]
    return [each[np.argsort(columns[-1], kind="stable")] for each in columns]


def matched_sets(rng, eta, size):
    """The status and the set, where each run of `size` rows has one case."""
    risk = (eta + rng.gumbel(size=len(eta))).reshape(-1, size)
    return (risk == risk.max(1, keepdims=True)).ravel() * 1.0, np.arange(len(eta)) // size


def risk_sets(time, status, entry=None, site=None):
    """For each stratum and event time: the stratum, the time, its events and all rows at risk."""
    entry = np.full(len(time), -np.inf) if entry is None else entry
    site = np.zeros(len(time)) if site is None else site
    for label, at in sorted(set(zip(site[status > 0], time[status > 0], strict=True))):
        at_risk = (site == label) & (entry < at) & (at <= time)
        yield label, at, at_risk & (time == at) & (status > 0), at_risk


def cox(x, coef, time, status, entry=None, site=None, weights=None, offset=0, ties="breslow"):
    """The partial log-likelihood, each row's weighted score, and the information, as R has them."""
    weights = np.ones(len(x)) if weights is None else weights
    eta = x @ coef + offset
    value, scores, information = 0.0, np.zeros_like(x), 0.0
    for _, _, events, at_risk in risk_sets(time, status * weights, entry, site):
        count, share = events.sum(), weights[events].mean()
        value += weights[events] @ eta[events]
        for k in range(count):
            risk = weights * np.exp(eta) * (at_risk - events * (k / count) * (ties == "efron"))
            centred = x - risk @ x / risk.sum()
            value -= share * np.log(risk.sum())
            scores += (weights * events / count - share * risk / risk.sum())[:, None] * centred
            information += share * (centred.T * risk) @ centred / risk.sum()
    return value, scores, information


def harrells_c(eta, time, status, entry=None, site=None, weights=None):
    weights = np.ones(len(eta)) if weights is None else weights
    concordant = pairs = 0.0
    for _, _, events, at_risk in risk_sets(time, status, entry, site):
        others = at_risk & ~events
        pair_weights = np.outer(weights[events], weights[others])
        concordant += np.sum(pair_weights * (1 + np.sign(eta[events, None] - eta[others])) / 2)
        pairs += pair_weights.sum()
    return concordant / pairs
