"""Parse one factor of a formula, in Python's or R's spelling, and find the columns it reads."""

import ast
import re
from collections.abc import Sequence
from typing import Any

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.limits import MAX_NESTING
from bayes_coxiv.formula.parts import QUOTED, Formula, Term, label_of

FUNCTIONS = ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs", "minimum", "maximum")
_BOUNDS = ("lower_bound", "upper_bound")
STATEFUL = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    "cr": ("df", "knots", *_BOUNDS, "constraints", "cyclic", "extrapolation"),
}
"""The functions that learn from the data, each with its arguments after the column."""
_SYNONYMS = dict.fromkeys(("factor", "as_factor", "as_character"), "C")
_SYNONYMS |= {"relevel": "C", "pmin": "minimum", "pmax": "maximum"}
_TRUTHS = {"TRUE": True, "FALSE": False}
_INSTEAD = {
    "cluster frailty frailty.gamma": 'Pass the column beside the formula: cluster="{}".',
    "offset": "The model has no offset, and needs none for the length of follow-up: leave the term "
    "out. Only what is known at the start can enter as a covariate, whose slope is then estimated.",
    "ns nsk rcs pspline s": "For a natural spline, write cr({}, df=4).",
    "tt": "For a treatment effect that changes with time, pass effect_breaks=.",
    "ifelse if_else": "A comparison is already 1 or 0: write I({}).",
    "as_numeric as_integer": "Write I({}); yes/no and true/false are read as 1 and 0.",
    "interaction": "Write an interaction as a:b, and crossed strata as strata(a, b).",
    "ordered as_ordered": "For categories, write C({0}); for their order, C({0}, levels=[...]).",
    "cut": "Compute the bands as a column with pandas.cut, or write I({} > 60).",
}

# Python warns of these two, and a warning cannot be silenced for one thread alone.
_ESCAPE = re.compile(r"""(\\[\n\\'"abfnrtvxNuU0-3]|\\[4-7](?![0-7]{2}))|\\""")
_RUN_TOGETHER = re.compile(
    r"(?<![\w.])\.?\d[\w.]*?(and|else|for|i[fns]|not|or)|(?<!\w)(?i:[bft]r?|r[bft])['\"]"
)
_BACKSLASH = "\x1a"  # one byte, since saved fits know a call by its offset in the text


def parse(source: str) -> tuple[ast.expr, dict[str, str]]:
    """The syntax tree, and the column that each stand-in for a backticked name means."""
    if is_column(source):
        return ast.Name("column"), {"column": label_of(source)}
    names: dict[str, str] = {}

    def translate(found: re.Match[str]) -> str:
        if found[0] == "^":
            return "**"
        if not found[0].startswith("`"):
            return _ESCAPE.sub(lambda escape: escape[1] or _BACKSLASH, found[0])
        key = f"_backticked_{found.start()}"
        names[key] = found[0][1:-1]
        return key

    try:
        text = re.sub(rf"{QUOTED.pattern}|\^", translate, source)
        if _RUN_TOGETHER.search(QUOTED.sub('""', text)):
            raise SyntaxError
        tree = ast.parse(text, mode="eval")
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(
            f"Cannot read {source[:100]!r} in the formula. Put backticks around a column name "
            "that holds spaces or symbols, as in `age at entry`."
        ) from None
    level: list[ast.AST] = [tree.body]
    for _ in range(5 * MAX_NESTING):
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    if level:
        raise InputError(f"{source[:60]!r} is nested too deeply. Compute it as a column.")
    if "\\" in source:
        for node in ast.walk(tree):
            if isinstance(node, ast.Constant) and isinstance(node.value, str):
                node.value = node.value.replace(_BACKSLASH, "\\")
    return tree.body, names


def is_column(source: str) -> bool:
    """Whether a factor is a column's name and nothing more."""
    return bool(re.fullmatch(r"[^\W\d][\w.]*|`[^`]*`", source))


def dotted(node: ast.AST) -> str | None:
    """The name that a node spells, which may hold dots as R's do; or None if it is no name."""
    if isinstance(node, ast.Attribute):
        owner = dotted(node.value)
        return f"{owner}.{node.attr}" if owner else None
    return node.id if isinstance(node, ast.Name) else None


def function_of(node: ast.AST) -> str:
    """Our name for the function that a node calls, if it calls one."""
    name = (dotted(node.func) or "").removeprefix("np.") if isinstance(node, ast.Call) else ""
    return _SYNONYMS.get(name, name)


def is_list(node: ast.AST) -> bool:
    """Whether a node is `[1, 2]`, `(1, 2)` or R's `c(1, 2)`."""
    return isinstance(node, ast.List | ast.Tuple) or function_of(node) == "c"


def is_constant(node: ast.AST) -> bool:
    """Whether a node is a number, a label, or R's TRUE or FALSE."""
    return isinstance(node, ast.Constant) or dotted(node) in _TRUTHS


def literal(node: ast.expr) -> Any:
    """The value of an argument that is written out."""
    if isinstance(node, ast.Call) and is_list(node) and not node.keywords:
        return [literal(item) for item in node.args]
    if (name := dotted(node)) in (*_TRUTHS, "T", "F"):
        return str(name).startswith("T")
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise InputError(
            f"Write {ast.unparse(node)[:100]!r} out in the formula: as a number, a label in "
            "quotes, True or False, or a list such as [55, 65]."
        ) from None


def unsupported(node: ast.AST, names: dict[str, str]) -> InputError:
    """The refusal of a form, with our spelling of it if it is R's. `names` are from `parse`."""

    def shown(part: ast.AST) -> str:
        text = ast.unparse(part)
        return re.sub(r"_backticked_\d+", lambda key: f"`{names.get(key[0], key[0])}`", text)[:100]

    way_out = (
        f"Use columns, numbers, arithmetic, comparisons and "
        f"{', '.join(('C', 'I', *FUNCTIONS, *STATEFUL))}; compute anything else as a column first."
    )
    for functions, advice in _INSTEAD.items():
        if isinstance(node, ast.Call) and node.args and function_of(node) in functions.split():
            way_out = advice.format(shown(node.args[0]))
    return InputError(f"{shown(node)!r} is not allowed in a formula. {way_out}")


def asks_for_categories(source: str) -> bool:
    """Whether a factor is `C(...)`, whose values are labels even if they read 0/1 or yes/no."""
    return function_of(parse(source)[0]) == "C"


def uses_in(source: str) -> list[tuple[str, str]]:
    """Each column that a factor reads, and how.

    It is "bare", a "label" in C(), "matched" by == or in, "excluded" by != or not in, or else a
    "number".
    """
    root, names = parse(source)
    found = []
    waiting: list[tuple[ast.AST, str]] = [(root, "bare")]
    while waiting:
        node, use = waiting.pop()
        if is_constant(node) or function_of(node) == "c":
            continue
        if name := dotted(node):
            found.append((names.get(name, name), use))
        elif isinstance(node, ast.Call) and function_of(node) == "C":
            waiting += [(child, "label") for child in node.args[:1]]
        elif isinstance(node, ast.Call):
            if function_of(node) not in ("I", *FUNCTIONS, *STATEFUL):
                raise unsupported(node, names)
            read = node.args[:1] if function_of(node) in STATEFUL else node.args
            waiting += [(child, "number") for child in read]
        else:
            waiting += [(child, _use_within(node)) for child in ast.iter_child_nodes(node)]
    if not found:
        raise InputError(
            f"{source[:100]!r} in the formula names no column. Write a column's name bare, or in "
            "backticks; and arithmetic inside I(), as in I(age / 10)."
        )
    return found[::-1]


def _use_within(node: ast.AST) -> str:
    """How a node uses the columns directly under it, in the words of `uses_in`."""
    if isinstance(node, ast.Compare) and any(
        is_constant(side) or is_list(side) for side in (node.left, *node.comparators)
    ):
        if isinstance(node.ops[0], ast.Eq | ast.In):
            return "matched"
        if isinstance(node.ops[0], ast.NotEq | ast.NotIn):
            return "excluded"
    return "number"


def columns_in(source: str) -> list[str]:
    """The columns that a factor reads."""
    return [name for name, _ in uses_in(source)]


def columns_of(terms: Sequence[Term], leave_out: str | None = None) -> list[str]:
    """The data columns that some terms read."""
    sources = [source for term in terms for source in term if source != leave_out]
    return list(dict.fromkeys(name for source in sources for name in columns_in(source)))


def hazard_columns(parsed: Formula) -> list[str]:
    """The data columns of the covariates, the treatment's interactions, strata and sites."""
    return columns_of([*parsed.covariates, *parsed.modifiers, parsed.groupings], parsed.treatment)


def own_instruments(parsed: Formula) -> list[Term]:
    """The instruments' terms that read no column of the hazard: `z`, but not `z:age`."""
    hazard = {fold(name) for name in hazard_columns(parsed)}
    return [term for term in parsed.instruments if hazard.isdisjoint(map(fold, columns_of([term])))]
