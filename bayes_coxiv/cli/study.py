"""`bayes-coxiv study` runs repeated simulations from the command line."""

import argparse
import runpy
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.cli.cluster import cluster_at

if TYPE_CHECKING:
    from bayes_coxiv.simulation.result import Study

_SUMMARY = "summary.csv"
_REPLICATIONS = "replications.csv"
_PICTURE = "study.png"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the command's options, which mirror the arguments of `run_study` and its defaults."""
    add = parser.add_argument
    add(
        "--scenarios",
        nargs="+",
        default=["1"],
        metavar="SCENARIO",
        help="the paper's, from 1 to 7, or FILE.py:FUNCTION, which runs that file (default: 1)",
    )
    add("--n", nargs="+", type=int, help="sample sizes (default: 500)")
    add(
        "--methods",
        nargs="+",
        default=["ordinary", "mle"],
        metavar="METHOD",
        help="ordinary, given_u, two_stage, control_function, em, mle, anchored, posterior, "
        "anchored_posterior, or FILE.py:FUNCTION (default: ordinary mle)",
    )
    add("--replications", type=int, help="data sets for each scenario and size (default: 200)")
    add("--formula", help='the model to fit (default: "Surv(time, event) ~ x + [w ~ z]")')
    add(
        "--truth",
        nargs="+",
        type=float,
        help="the true log hazard ratio in your own scenarios: one for all, or one for each",
    )
    add(
        "--output",
        type=Path,
        metavar="DIR",
        help="save each result here as it finishes, then the tables and a plot; the same command "
        "resumes a stopped study",
    )
    workers = parser.add_mutually_exclusive_group()
    workers.add_argument("--cores", type=int, help="local processes (default: one for each core)")
    workers.add_argument("--scheduler", metavar="ADDRESS", help="run on this Dask cluster")
    add("--seed", type=int, help="makes the study repeatable")
    add("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    """Run or resume the study, and print its summary."""
    from bayes_coxiv.simulation.study import run_study

    scenarios = _resolve(arguments.scenarios)
    methods = _resolve(arguments.methods)
    given = {name: getattr(arguments, name) for name in ("n", "replications", "formula", "cores")}
    truth = _truths(arguments.truth, scenarios)
    folder = None
    if arguments.output is not None:
        folder = arguments.output.expanduser()
        _check_folder(folder)
    with cluster_at(arguments.scheduler) as executor:
        study = run_study(
            scenarios,
            methods=methods,
            truth=truth,
            path=folder,
            executor=executor,
            random_seed=arguments.seed,
            progressbar=not arguments.quiet,
            **{name: value for name, value in given.items() if value is not None},
        )
    print(study)
    if folder is not None:
        _write_outputs(study, folder)
    return 0


def _write_outputs(study: "Study", folder: Path) -> None:
    """Write the study's two tables and its plot."""
    from bayes_coxiv.plots.drawing.canvas import as_png, offscreen
    from bayes_coxiv.plots.study import plot_study
    from bayes_coxiv.results.atomic import write_atomically
    from bayes_coxiv.results.export import as_csv

    write_atomically(folder / _SUMMARY, as_csv(study.summary().reset_index()))
    write_atomically(folder / _REPLICATIONS, as_csv(study.replications))
    with offscreen():
        write_atomically(folder / _PICTURE, as_png(plot_study(study), dpi=120))


def _check_folder(folder: Path) -> None:
    """Refuse a folder in which the study would replace files that no study wrote."""
    from bayes_coxiv.simulation.journal import RECORDS

    taken = [name for name in (_SUMMARY, _REPLICATIONS, _PICTURE) if (folder / name).exists()]
    if taken and not (folder / RECORDS).exists():
        raise InputError(f"{folder} has a {taken[0]} that is not a study's. Use another folder.")


def _resolve(words: list[str]) -> dict[str, Any]:
    """Read each word as a number, a name or FILE.py:FUNCTION, named as `run_study` would."""
    named: dict[str, Any] = {}
    for word in words:
        file, colon, name = word.rpartition(":")
        if name in named:
            raise InputError(f"{name!r} is given twice. Each needs a name of its own.")
        if word.endswith(".py"):
            raise InputError(f"Name a function in that file, as in {word}:my_function.")
        if colon:
            named[name] = _load(Path(file), name)
        elif name.isdecimal():
            named[name] = int(name)
        else:
            named[name] = name
    return named


def _load(file: Path, name: str) -> Any:
    """Run a user's file, and return the function of this name that it defines."""
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    # As for a script, so that the file can import its neighbours.
    folder = str(file.resolve().parent)
    if folder not in sys.path:
        sys.path.append(folder)
    function = runpy.run_path(str(file)).get(name)
    if not callable(function):
        raise InputError(f"{file} has no function named {name!r}.")
    return function


def _truths(values: list[float] | None, scenarios: dict[str, Any]) -> dict[str, float] | None:
    """Match the values of --truth to the user's own scenarios. None if there are neither."""
    values = values or []
    own = [name for name, scenario in scenarios.items() if callable(scenario)]
    if own and len(values) == 1:
        return dict.fromkeys(own, values[0])
    if len(values) != len(own):
        raise InputError(
            "--truth takes the true log hazard ratio of each of your own scenarios, of which "
            f"there are {len(own)}, or one value for them all."
        )
    if not own:
        return None
    return dict(zip(own, values, strict=True))
