"""Which of a file's columns a model could need, so that the others are not read."""

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.formula import parse_formula
from bayes_coxiv.data.labels import fold
from bayes_coxiv.data.meanings import names_people
from bayes_coxiv.data.repeats import MOST_COLUMNS_TRIED
from bayes_coxiv.data.syntax import columns_of


def needed_columns(formula: str, others: list[str], names: list[str]) -> list[str] | None:
    """The formula's and the `others`, and any that the checks of the data look at.

    None, for all of them, where something is amiss: the model then says what, with all in view.
    """
    try:
        parsed = parse_formula(formula)
        used = {fold(name) for name in (*columns_of([tuple(parsed.sources)]), *others)}
    except InputError:
        return None
    text, first = fold(formula).replace(" ", ""), names[: MOST_COLUMNS_TRIED * bool(parsed.entry)]
    wanted = [
        name
        for name in names
        # A name such as dose-group may have been meant whole, and one such as id names people.
        if fold(name) in used
        or (not name.isidentifier() and fold(name).replace(" ", "") in text)
        or names_people(name)
        or name in first
    ]
    complete = used <= set(map(fold, wanted)) and len(set(wanted)) == len(wanted)
    return wanted if complete else None
