"""The page of full validation tables, made from the results stored in `validation/tables/`."""

from pathlib import Path

import pandas as pd

FOLDER = Path(__file__).parents[2] / "validation" / "tables"
TITLES = {
    "anchoring_null": "With no effect: how often each fit finds one",
    "anchoring_effect": "With an effect: the anchored survival difference",
    "anchored_posterior_null": "With no effect: how often the anchored posterior finds one",
    "anchored_posterior_effect": "With an effect: the trial hazard ratio of both anchored fits",
    "direct_variants": "Variants that act directly: coverage, and who is named",
    "direct_prior": "A direct effect that is drawn from its prior: the anchored posterior",
    "site_effects": "Site effects: coverage of the log hazard ratio, and of how the sites vary",
    "pooling": "Multiple imputation: coverage of pooled intervals, and of one imputation's",
    "crossover": "Trials with crossover: the test, and the log time ratio",
    "scan": "A scan of outcomes with no effect and about 20 events each",
    "hard_null": "Hard worlds with no effect: the anchored test, and instrument_effects",
    "hard_effect": "Hard worlds with an effect: the differences that the verdict quotes",
    "hard_intervals": "Hard worlds with several effects or delayed entry: the anchored intervals",
    "hard_sound": "Sound studies: how often there is any warning",
    "coverage": "The log hazard ratio, where the model holds",
    "population": "The posterior's survival difference at time 0.5",
    "point_intervals": "Coverage of a point fit's default intervals",
    "clustered": "Coverage of the posterior with clusters or weights",
    "general": "Coverage with several causes, other treatments and copulas",
    "independence": "The first cause, when the causes' own errors are correlated",
    "misses": "Counts of the MLE's intervals that miss",
    "rmse": "RMSE of the posterior mean and the MLE, on the same data",
    "chains": "Health of the short chains",
    "sbc": "Calibration: ranks in each tenth",
    "sbc_chains": "Calibration: the chains, and the effect's coverage",
    "sbc_quick": "Calibration of the quicker sampler: ranks in each tenth",
    "sbc_quick_chains": "Calibration of the quicker sampler: the chains, and the effect's coverage",
    "wrong": "The MLE under a wrong assumption, and how often each check fails",
    "paper_hazard_ratios": "The paper's hazard ratios, and ours",
    "paper_scenario_3": "All parameters in the paper's scenario 3",
    "paper_spreads": "SD of the log hazard ratio at n = 500",
}
HEADINGS = {
    "effect": "log hazard ratio",
    "survival": "survival difference",
    "plain": "log hazard ratio, design ignored",
    "shared": "correlation of the ε",
    "risk": "difference in incidence",
    "width_ratio": "width over the unanchored fit's",
}


def page() -> str:
    """Every stored table, with each Monte Carlo error beside its figure."""
    parts = [
        "# Full validation tables",
        "[Validation](validation.md) gives the methods. Rates are shares of 1, and brackets hold "
        'Monte Carlo errors. Rows marked "printed" are Orihara\'s own figures.',
    ]
    for name in sorted((path.stem for path in FOLDER.glob("*.csv")), key=list(TITLES).index):
        table = pd.read_csv(FOLDER / f"{name}.csv").map(_cell)
        for error in table.filter(like="_mcse"):
            table[error.removesuffix("_mcse")] += table.pop(error).map(lambda e: e and f" ({e})")
        headings = [HEADINGS.get(column, column.replace("_", " ")) for column in table]
        rows = [headings, ["---"] * len(headings), *table.to_numpy()]
        parts += [f"## {TITLES[name]}", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    return "\n\n".join(parts)


def _cell(value: object) -> str:
    if not isinstance(value, float):
        return str(value)
    if pd.isna(value):
        return ""
    return f"{value:.0f}" if value.is_integer() and value < 1e6 else f"{value:.3g}"
