"""`bayes-coxiv study`: repeated simulations from the command line."""

import argparse
import runpy
import sys
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from bayes_coxiv._errors import InputError

_OUTPUTS = ("summary.csv", "replications.csv", "study.png")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The options mirror the arguments of `run_study`, and an absent one takes its default."""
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

    scenarios, methods = _resolve(arguments.scenarios), _resolve(arguments.methods)
    given = {name: getattr(arguments, name) for name in ("n", "replications", "formula", "cores")}
    truth = _truths(arguments.truth, scenarios)
    folder = None if arguments.output is None else _own_folder(arguments.output.expanduser())
    with _cluster(arguments.scheduler) as executor:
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
        from bayes_coxiv.plots.drawing.canvas import as_png, offscreen
        from bayes_coxiv.plots.study import plot_study
        from bayes_coxiv.reporting.export import as_csv
        from bayes_coxiv.results.atomic import write_atomically

        summary, replications, picture = (folder / name for name in _OUTPUTS)
        write_atomically(summary, as_csv(study.summary().reset_index()))
        write_atomically(replications, as_csv(study.replications))
        with offscreen():
            write_atomically(picture, as_png(plot_study(study), dpi=120))
    return 0


def _own_folder(folder: Path) -> Path:
    """A study replaces its own tables when it resumes, and nobody else's."""
    from bayes_coxiv.simulation.journal import RECORDS

    taken = [name for name in _OUTPUTS if (folder / name).exists()]
    if taken and not (folder / RECORDS).exists():
        raise InputError(f"{folder} has a {taken[0]} that is not a study's. Use another folder.")
    return folder


def _resolve(words: list[str]) -> dict[str, Any]:
    """Numbers, names and functions, under the names that `run_study` would give them."""
    named: dict[str, Any] = {}
    for word in words:
        file, colon, name = word.rpartition(":")
        if name in named:
            raise InputError(f"{name!r} is given twice. Each needs a name of its own.")
        if word.endswith(".py"):
            raise InputError(f"Name a function in that file, as in {word}:my_function.")
        named[name] = _load(Path(file), name) if colon else int(name) if name.isdecimal() else name
    return named


def _load(file: Path, name: str) -> Any:
    if not file.is_file():
        raise InputError(f"There is no file {file}.")
    # As for a script, so that the file can import its neighbours.
    if (folder := str(file.resolve().parent)) not in sys.path:
        sys.path.append(folder)
    function = runpy.run_path(str(file)).get(name)
    if not callable(function):
        raise InputError(f"{file} has no function named {name!r}.")
    return function


def _truths(values: list[float] | None, scenarios: dict[str, Any]) -> dict[str, float] | None:
    own = [name for name, scenario in scenarios.items() if callable(scenario)]
    if own and values and len(values) == 1:
        return dict.fromkeys(own, values[0])
    if len(values or ()) != len(own):
        raise InputError(
            "--truth takes the true log hazard ratio of each of your own scenarios, of which "
            f"there are {len(own)}, or one value for them all."
        )
    return dict(zip(own, values, strict=True)) if values else None


@contextmanager
def _cluster(address: str | None) -> Iterator[Executor | None]:
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            "--scheduler needs Dask. Install it with: python -m pip install distributed"
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot reach a Dask scheduler at {address}: {error}") from None
    with client:
        yield client.get_executor(pure=False)
