"""The columns are given their names, and the wanted ones are picked out."""

import unicodedata
from collections import Counter

from bayes_coxiv._errors import InputError
from bayes_coxiv.files.options import Options, spell
from bayes_coxiv.files.raw import text_column
from bayes_coxiv.files.text import trim


def wanted_columns(written: list[str], options: Options) -> dict[int, str]:
    """Return each wanted column's name by its position. Only those names need to be unique."""
    trimmed = trim(text_column(written)).to_pylist()
    # A keyboard types é as one character; some programs save it as two.
    headings = [unicodedata.normalize("NFC", heading) for heading in trimmed]
    names = _unique_names(headings, rename=True)
    if not options.rename_duplicates:
        names = [heading or name for heading, name in zip(headings, names, strict=True)]
    wanted = None if options.choose is None else options.choose(names)
    if wanted is None:
        return dict(enumerate(_unique_names(headings, options.rename_duplicates)))
    return {names.index(name): name for name in wanted}


def _unique_names(headings: list[str], rename: bool) -> list[str]:
    """Name the unnamed columns, and either number those that share a name or refuse them."""
    counts = Counter(headings)
    repeated = [name for name, count in counts.items() if name and count > 1]
    if repeated and not rename:
        name = repeated[0]
        places = [str(at) for at, heading in enumerate(headings, 1) if heading == name]
        raise InputError(
            f"Columns {' and '.join(places[:5])} have the same name, {name!r}. Rename one, or give "
            f"{spell('rename_duplicates', True)} to read them as '{name}_1', '{name}_2'."
        )
    taken = set(headings)
    names = []
    seen: Counter[str] = Counter()
    for at, name in enumerate(headings, 1):
        if not name or counts[name] > 1:
            seen[name] += 1
            name = f"{name}_{seen[name]}" if name else f"column_{at}"
            while name in taken:
                name += "_"
            taken.add(name)
        names.append(name)
    return names
