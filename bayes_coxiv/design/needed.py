"""Which of a file's columns a model could need, so that the others are not read."""

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.labels import fold
from bayes_coxiv.columns.meanings import names_people
from bayes_coxiv.design.checks.repeats import MOST_COLUMNS_TRIED
from bayes_coxiv.formula.parts import parse_formula
from bayes_coxiv.formula.syntax import columns_of


def needed_columns(formula: str, others: list[str], names: list[str]) -> list[str] | None:
    """Those of `names` that the formula, the options in `others` or the checks of the data read.

    Where something is amiss this returns None, for all: the model then says what, with all in view.
    """
    try:
        parsed = parse_formula(formula)
        used = {fold(name) for name in (*columns_of([tuple(parsed.sources)]), *others)}
    except InputError:
        return None
    text = fold(formula).replace(" ", "")
    # With entry times, the first columns are searched for one that identifies people.
    searched = names[:MOST_COLUMNS_TRIED] if parsed.entry else []
    wanted = [
        name
        for name in names
        # A name such as dose-group may have been meant whole, and one such as id names people.
        if fold(name) in used
        or (not name.isidentifier() and fold(name).replace(" ", "") in text)
        or names_people(name)
        or name in searched
    ]
    complete = used <= set(map(fold, wanted)) and len(set(wanted)) == len(wanted)
    return wanted if complete else None
