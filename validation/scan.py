"""Whether a scan's p-values hold far into the tail, for outcomes with only about 20 events."""

from collections.abc import Callable

import numpy as np
import pandas as pd

import bayes_coxiv as civ
from validation import runs
from validation.publish import save_table
from validation.worlds import Generator

PEOPLE, OUTCOMES, EVENTS = 2000, 5000, 20
FORMULA = "Surv(years, event) ~ age + [dose ~ gene]"
GENES: dict[str, Callable[[Generator, int], np.ndarray]] = {
    "A normal score": lambda rng, n: rng.normal(size=n),
    "An allele that 10% carry": lambda rng, n: rng.binomial(1, 0.1, n),
}


def draw(name: str, people: int, outcomes: int, rng: Generator) -> tuple[pd.DataFrame, ...]:
    """A cohort and its diagnoses. Each outcome shares a confounder with the dose, and no more."""
    age, confounder, noise = rng.normal(size=(3, people))
    gene = GENES[name](rng, people)
    years = rng.uniform(6, 14, people)
    dose = 0.4 * gene / gene.std() + 0.2 * age + 0.6 * confounder + noise
    cohort = pd.DataFrame({"age": age, "gene": gene, "dose": dose, "years": years})
    risk = np.exp(0.5 * age + 0.5 * confounder)
    rate = EVENTS * risk / (risk @ years)
    tables = []
    for k in range(outcomes):
        time = rng.exponential(1 / rate)
        (ill,) = np.nonzero(time < years)
        tables.append(pd.DataFrame({"person": ill, "outcome": f"d{k}", "time": time[ill]}))
    return cohort.reset_index(names="person"), pd.concat(tables, ignore_index=True)


def main() -> None:
    """Run or resume each scan, and then rewrite the table."""
    rows = []
    for name in GENES:
        cohort, diagnoses = draw(name, PEOPLE, OUTCOMES, np.random.default_rng(runs.SEED))
        path = runs.folder_for("scan", name)
        table = civ.scan(FORMULA, cohort, diagnoses=diagnoses, id="person", path=path).summary()
        row = {"world": name, "n": PEOPLE, "outcomes": len(table)}
        row |= {"failed": table["error"].ne("").sum(), "mean_events": table["events"].mean()}
        for level in (0.05, 0.01, 0.001):
            row[f"rejected_at_{level}"] = table["p_value"].lt(level).mean()
        rows.append(row | {"hits": table["q_value"].le(0.05).sum()})
    save_table("scan", pd.DataFrame(rows))


if __name__ == "__main__":
    main()
