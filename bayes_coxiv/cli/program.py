"""Choose the command, and turn whatever stops it into a message and an exit status."""

import argparse
import warnings
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from bayes_coxiv import __version__
from bayes_coxiv._errors import InputError
from bayes_coxiv.cli import crossover, demo, fit, report, scan, study, terminal
from bayes_coxiv.cli.interrupts import INTERRUPTED, prompt_exit
from bayes_coxiv.cli.parser import Parser


class _Command(NamedTuple):
    """A command's line of help, and its module, which has `add_arguments` and `run`."""

    module: ModuleType
    summary: str


_COMMANDS = {
    "fit": _Command(fit, "fit a model to a file"),
    "demo": _Command(demo, "fit simulated data every way, and show the truth beside ordinary Cox"),
    "crossover": _Command(crossover, "adjust a trial for people who switch treatment"),
    "scan": _Command(scan, "ask one instrument about many outcomes"),
    "report": _Command(report, "rebuild the HTML report from saved fits"),
    "study": _Command(study, "repeat a simulation, and compare the methods"),
}


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of every command and its options."""
    parser = Parser(
        prog="bayes-coxiv",
        description="Instrumental-variable Cox models: a posterior, a stochastic EM, an exact "
        "MLE and a fit anchored on the instrument. Start with: bayes-coxiv demo",
    )
    parser.add_argument("--version", action="version", version=f"bayes-coxiv {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (module, summary) in _COMMANDS.items():
        description = f"{summary[0].upper()}{summary[1:]}."
        subparser = commands.add_parser(name, help=summary, description=description)
        module.add_arguments(subparser)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 2 after an error and 130 after Ctrl-C."""
    with terminal.forgiving_streams(), warnings.catch_warnings():
        terminal.show_warnings_plainly()
        try:
            arguments = build_parser().parse_args(argv)
            run = _COMMANDS[arguments.command].module.run
            # A caller's process is not ours to end, and a study must be left to stop its workers.
            if argv is not None or arguments.command in ("study", "scan"):
                return run(arguments)
            with prompt_exit():
                return run(arguments)
        except SystemExit as stop:
            return stop.code if isinstance(stop.code, int) else 2
        except KeyboardInterrupt:
            terminal.say("Interrupted.")
            return INTERRUPTED
        except InputError as error:
            message = terminal.with_flags(str(error))
        except OSError as error:
            message = str(error.strerror or error)
            if error.filename:
                message = f"{error.filename}: {message}"
        except MemoryError:
            message = "There is not enough memory. Use fewer rows, terms, intervals or draws."
        terminal.say(f"bayes-coxiv: error: {message}")
        return 2
