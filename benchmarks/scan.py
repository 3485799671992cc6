"""A scan of 200 outcomes and 100,000 people against a loop (10 times as fast), and its memory.

One outcome in twenty has an effect. The loop is timed on a tenth of the outcomes, and scaled up.
"""

import json
import sys
import tempfile

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from benchmarks.measuring import RUNS, peak_gigabytes, run_python, show, show_ratio, timed

FORMULA = "Surv(`{outcome}_years`, `{outcome}`) ~ age + sex + [ldl ~ score]"
PEOPLE, OUTCOMES, LOOPED = 100_000, 200, 20


def biobank(people: int, outcomes: int) -> pd.DataFrame:
    """Outcomes that from 0.2% to 10% of the people have."""
    rng = np.random.default_rng(1)
    age, score, confounder, noise = rng.normal(size=(4, people))
    ldl = 0.3 * score + 0.2 * age + 0.5 * confounder + noise
    end = rng.uniform(8, 14, people)
    columns = {"age": age, "sex": rng.integers(2, size=people), "score": score, "ldl": ldl}
    for k in range(outcomes):
        effect = 0.0 if k % 20 else 0.4
        rate = 0.0002 * 50 ** rng.uniform() * np.exp(0.4 * age + 0.5 * confounder + effect * ldl)
        time = rng.exponential(1 / rate)
        columns |= {f"d{k}_years": np.minimum(time, end), f"d{k}": (time < end).astype(np.int8)}
    return pd.DataFrame(columns)


def loop(data: pd.DataFrame, count: int) -> tuple[float, float]:
    """The seconds for the anchored fits, and for their trial hazard ratios."""
    seconds = np.zeros(2)
    for k in range(count):
        formula = FORMULA.format(outcome=f"d{k}")
        fitting, fit = timed(lambda formula=formula: civ.CoxIV(formula, data).fit_anchored())
        seconds += fitting, timed(civ.trial_hazard_ratio, fit)[0]
    return seconds[0], seconds[1]


def memory(file: str, count: int) -> float:
    """The peak gigabytes of a scan that stays in this process."""
    civ.scan(FORMULA, file, outcomes=[f"d{k}" for k in range(count)], cores=1, progressbar=False)
    return peak_gigabytes()


def main() -> None:
    data = biobank(PEOPLE, OUTCOMES)
    loop(data.head(5000), 1)
    runs = [
        (*loop(data, LOOPED), timed(civ.scan, FORMULA, data, progressbar=False)[0])
        for _ in range(RUNS)
    ]
    fitting, converting, seconds = np.transpose(runs)
    fitting, converting = fitting * OUTCOMES / LOOPED, converting * OUTCOMES / LOOPED
    show("scan()", seconds, "s")
    show_ratio("The loop, with trial hazard ratios, over it", fitting + converting, seconds)
    show_ratio("The loop of fit_anchored() alone over it", fitting, seconds)
    for k in range(OUTCOMES):
        data.loc[k : k + 99, [f"d{k}_years", f"d{k}"]] = 0, 1
    prevalent, _ = timed(civ.scan, FORMULA, data, progressbar=False)
    show("scan(), if every outcome has prevalent cases", [prevalent], "s")
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/biobank.parquet"
        biobank(500_000, 60).to_parquet(file)
        for count in (20, 60):
            peak = json.loads(run_python("-m", __name__, file, str(count)))
            show(f"Peak memory, 500,000 people and {count} outcomes (under 4)", [peak], "GB")


if __name__ == "__main__":
    print(memory(sys.argv[1], int(sys.argv[2])))
