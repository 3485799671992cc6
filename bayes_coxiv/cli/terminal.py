"""Tables go to standard output; progress, warnings and errors to standard error."""

import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from bayes_coxiv._errors import FitWarning

_OPTION = re.compile(
    r"\b(rho|sigma|intervals|treatment_model|missing|weights|weight_type|cluster|baseline|id|copula"
    r"|censoring|treatment_starts|switch_time|censor_time)"
    r'=("[^"]*"|-?\d+(?:\.\d+)?)(?![\w)])'
)
_CALLS = {
    'sample(method="laplace")': "--laplace",
    'sample(method="nuts")': "no --laplace",
    "recensor=False": "--no-recensor",
    "fit_mle()": "--method mle",
    "fit_anchored()": "--method anchored",
    "fit_em()": "--method em",
    "sample(anchored=True)": "--method anchored_posterior",
    "sample()": "--method posterior",
}
_PLAIN = {
    **{"α": "alpha", "β": "beta", "ρ": "rho", "σ": "sigma", "τ": "tau", "χ": "chi"},
    **{"−": "-", "–": "-", "±": "+/-", "≤": "<=", "≥": ">=", "∞": "inf", "²": "^2", "×": "x"},
}


def _encodable(letter: str, encoding: str) -> str:
    """The letter, or else its plain spelling, or else its code."""
    try:
        letter.encode(encoding)
    except UnicodeEncodeError:
        return _PLAIN.get(letter) or letter.encode("ascii", "backslashreplace").decode()
    return letter


class _Forgiving:
    """A stream whose reader may have gone, or may not know every letter.

    The run goes on without the reader, because `| head` must not cost the user the saved results.
    """

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        try:
            self._stream.write("".join(_encodable(letter, encoding) for letter in text))
            self._stream.flush()
        except OSError as error:
            # Python would fail again at exit, when it flushes what is left.
            with suppress(OSError), open(os.devnull, "wb") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
            # Windows reports a closed pipe as an invalid argument.
            if not isinstance(error, BrokenPipeError) and (os.name, error.errno) != ("nt", 22):
                raise
        return len(text)


@contextmanager
def forgiving_streams() -> Iterator[None]:
    """Survive a closed pipe, and a terminal that is not UTF-8."""
    out: Any = sys.stdout and _Forgiving(sys.stdout)
    err: Any = sys.stderr and _Forgiving(sys.stderr)
    with redirect_stdout(out), redirect_stderr(err):
        yield


def say(text: str) -> None:
    """A line on standard error."""
    if sys.stderr is not None:
        print(text, file=sys.stderr)


def with_flags(message: str) -> str:
    """Add the flag to each Python option that a message names."""

    def add(match: re.Match[str]) -> str:
        value = match[2] if "(" in match[2] or " " in match[2] else match[2].strip('"')
        return f"{match[0]} (--{match[1].replace('_', '-')} {value})"

    for call, flag in _CALLS.items():
        message = message.replace(call, f"{call} ({flag})")
    return _OPTION.sub(add, message)


def show_warnings_plainly() -> None:
    """Each warning once, without a line of source. Call it inside `warnings.catch_warnings`."""
    seen = set()

    def show(message: Any, *_: Any, **__: Any) -> None:
        text = str(message)
        if text not in seen:
            seen.add(text)
            say(f"Warning: {with_flags(text)}")

    warnings.simplefilter("always", FitWarning)
    # ArviZ 0.23 has a daily notice for programmers.
    warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing", FutureWarning)
    warnings.showwarning = show
