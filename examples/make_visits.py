"""Write visits.csv into the working folder: start-stop rows of a cohort, on the scale of age.

People enter at 40 to 70, and are measured about every three years. Every marker rises with age, but
only those in causal_markers.txt change the hazard.
"""

from pathlib import Path

import numpy as np
import pandas as pd

N_PEOPLE, N_MARKERS, N_VISITS = 2000, 200, 4
EFFECTS = {12: 0.35, 77: -0.3, 150: 0.3}

rng = np.random.default_rng(1)
person, start, tables = np.arange(N_PEOPLE), rng.uniform(40, 70, N_PEOPLE).round(1), []
usual = rng.standard_normal((N_PEOPLE, N_MARKERS))
for _ in range(N_VISITS):
    markers = usual[person] + rng.normal((start[:, None] - 55) / 10, 0.5, usual[person].shape)
    risk = np.exp(markers[:, list(EFFECTS)] @ list(EFFECTS.values()))
    onset = 10 * np.log(np.exp(start / 10) + 1200 * rng.exponential(size=len(person)) / risk)
    next_visit = start + rng.uniform(2, 4, len(person))
    stop, is_ill = np.ceil(10 * np.minimum(onset, next_visit)) / 10, onset <= next_visit
    table = pd.DataFrame({"person": person, "start": start, "stop": stop, "ill": is_ill * 1})
    tables.append(table.join(pd.DataFrame(markers.round(3)).add_prefix("M")))
    person, start = person[~is_ill], stop[~is_ill]
pd.concat(tables).sort_values(["person", "start"]).to_csv("visits.csv", index=False)
Path("causal_markers.txt").write_text("".join(f"M{at}\n" for at in EFFECTS))
