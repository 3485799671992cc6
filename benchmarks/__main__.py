"""Run every benchmark, or those named: `python -m benchmarks sampling large`.

Each figure is a median of several runs with its range, and each ratio is of runs made side by
side. Keep the machine otherwise idle.
"""

import sys
from importlib import import_module

NAMES = (
    "sampling",
    "anchored",
    "start_up",
    "point_fits",
    "checks",
    "designs",
    "general",
    "site_effects",
    "by_instrument",
    "crossover",
    "scan",
    "waiting",
    "reports",
    "large",
    "reading",
)

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()!r}. Choose from: {', '.join(NAMES)}.")
chosen, sys.argv = sys.argv[1:] or NAMES, sys.argv[:1]
for name in chosen:
    module = import_module(f"benchmarks.{name}")
    print(f"\n## {(module.__doc__ or name).splitlines()[0]}", flush=True)
    module.main()
