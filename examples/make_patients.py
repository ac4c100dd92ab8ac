"""Write three hospitals' CSV files of survival times into the working folder, and new patients.

The hazard depends on the hospital, on age along a curve, and on the predictors in causal.txt.
"""

from pathlib import Path

import numpy as np
import pandas as pd

N_PATIENTS, N_PROTEINS = 1200, 400
WEIBULL_SHAPES = {"north": 0.8, "south": 1.2, "east": 1.8, "new": 1.2}
STAGES = {"I": 0.0, "II": 0.3, "III": 0.8, "IV": 1.3}
EFFECTS = {"P17": 0.35, "P120": -0.3, "P333": 0.25}

rng = np.random.default_rng(1)
for hospital, shape in WEIBULL_SHAPES.items():
    age = rng.integers(30, 90, N_PATIENTS)
    proteins = pd.DataFrame(rng.standard_normal((N_PATIENTS, N_PROTEINS))).add_prefix("P")
    proteins["P5"] += ((age - 55) / 15) ** 2  # follows age, and has no effect of its own
    stage = pd.Series(rng.choice(list(STAGES), N_PATIENTS, p=[0.4, 0.3, 0.2, 0.1]))
    log_hazard = stage.map(STAGES) + proteins[list(EFFECTS)] @ list(EFFECTS.values())
    log_hazard += 0.3 * ((age - 55) / 15) ** 2
    death = 2000 * (rng.exponential(size=N_PATIENTS) / np.exp(log_hazard)) ** (1 / shape)
    last_seen = rng.uniform(200, 2500, N_PATIENTS)
    table = {
        "patient": [f"{hospital}-{at}" for at in range(N_PATIENTS)],
        "days": np.ceil(np.minimum(death, last_seen)).astype(int),
        "died": (death <= last_seen).astype(int),
        "age": age,
        "stage": stage,
        "blood_group": rng.choice(["O", "A", "B", "AB"], N_PATIENTS),
    }
    pd.DataFrame(table).join(proteins.round(3)).to_csv(f"{hospital}.csv", index=False)
Path("causal.txt").write_text("".join(f"{name}\n" for name in ["age", "stage", *EFFECTS]))
