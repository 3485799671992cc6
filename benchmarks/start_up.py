"""Whole processes, from import to summary, at n = 500."""

from benchmarks.measuring import FORMULA, RUNS, run_python, show, show_ratio, timed

_MODEL = f"""
import bayes_coxiv as civ
model = civ.CoxIV({FORMULA!r}, civ.simulate(scenario=1, n=500, random_seed=1))
"""
OURS = f"""{_MODEL}
summary = model.sample(progressbar=False).summary()
assert summary["ess_bulk"].min() >= 1000
"""
MLE = f"{_MODEL}model.fit_mle().summary()"
BASELINE = """
import arviz, nutpie, bayes_coxiv as civ
from models import textbook
model = textbook.build(civ.simulate(scenario=1, n=500, random_seed=1))
compiled = nutpie.compile_pymc_model(model, var_names=["beta", "rho"])
trace = nutpie.sample(compiled, chains=4, draws=1000, progress_bar=False, save_warmup=False)
arviz.summary(trace, var_names=["beta", "rho"])
"""
HELP = """
import contextlib, sys
from bayes_coxiv.cli import main
with contextlib.suppress(SystemExit):
    main(["--help"])
assert not {"pymc", "matplotlib"} & set(sys.modules)
"""


def main() -> None:
    scripts = {"ours": OURS, "baseline": BASELINE, "mle": MLE, "help": HELP}
    runs = [
        {name: timed(run_python, "-c", code)[0] for name, code in scripts.items()}
        for _ in range(RUNS + 1)
    ]
    warm = {name: [run[name] for run in runs[1:]] for name in scripts}  # the first fills the caches
    show("sample(), warm caches", warm["ours"], "s")
    show("the baseline, warm caches", warm["baseline"], "s")
    show_ratio(
        "share of the baseline's time (must reach 0.5, aim 0.2)", warm["ours"], warm["baseline"]
    )
    show("fit_mle(), warm caches", warm["mle"], "s")
    show("--help, which loads neither PyMC nor matplotlib", warm["help"], "s")
