"""The columns' names, and which of them are wanted."""

import unicodedata
from collections import Counter

from bayes_coxiv._errors import InputError
from bayes_coxiv.data.files.options import Options, spell
from bayes_coxiv.data.files.raw import text_column
from bayes_coxiv.data.files.text import trim


def wanted_columns(written: list[str], options: Options) -> dict[int, str]:
    """The name of each wanted column, by its position. Only those need to be unlike the others."""
    # A keyboard types é as one character; some programs save it as two.
    headings = [unicodedata.normalize("NFC", h) for h in trim(text_column(written)).to_pylist()]
    names = _unique_names(headings, rename=True)
    if not options.rename_duplicates:
        names = [heading or name for heading, name in zip(headings, names, strict=True)]
    wanted = None if options.choose is None else options.choose(names)
    if wanted is None:
        return dict(enumerate(_unique_names(headings, options.rename_duplicates)))
    return {names.index(name): name for name in wanted}


def _unique_names(headings: list[str], rename: bool) -> list[str]:
    counts = Counter(headings)
    repeated = [name for name, count in counts.items() if name and count > 1]
    if repeated and not rename:
        name = repeated[0]
        places = [str(at) for at, heading in enumerate(headings, 1) if heading == name]
        raise InputError(
            f"Columns {' and '.join(places[:5])} have the same name, {name!r}. Rename one, or give "
            f"{spell('rename_duplicates', True)} to read them as '{name}_1', '{name}_2'."
        )
    taken, names = set(headings), []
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
