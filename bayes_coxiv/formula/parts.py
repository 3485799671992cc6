"""Split a formula into outcome, treatment, hazard terms and first stage. Nothing is evaluated."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

from bayes_coxiv._errors import InputError
from bayes_coxiv.columns.limits import MAX_DESIGN_COLUMNS, MAX_FORMULA_LENGTH, MAX_NESTING

Term = tuple[str, ...]
"""The factors of one term, each as its source text."""
_Restore = Callable[[str], str]
"""A function that puts back the quoted names and strings that `_mask` hid."""

_SEVERAL_EXPOSURES = (
    "Several exposures at once, as in multivariable Mendelian randomisation, are not on offer. Do "
    "not adjust for the second one instead: if the instruments move it, that can make a false "
    "effect. Use instruments that move only one, or allow for the other with direct_effect=."
)
_EXAMPLE = "Surv(time, event) ~ x + [w ~ z]"
QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_MASK = re.compile(r"_quoted_(\d+)_")
_TREATMENT = "_the_treatment_"
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_NAME_OR_ONE = re.compile(r"[A-Za-z_][A-Za-z0-9_]*|1")
_RANDOM_EFFECT = re.compile(
    r"(?:(?<=[-+~*:] )|(?<=[-+~*:]))\((?P<slope>[\w .+]+)(?P<bars>\|\|?)(?P<group>[\w ./:]+)\)"
    r"(?![^()]*\))"
)
"""A bracket with a bar in it, that follows an operator and lies within no call such as I()."""
_KEYWORD = re.compile(r"(\w+) ?=(?!=) ?(.*)")


class _Signature(NamedTuple):
    """What an outcome such as `Surv` takes. The first of its arguments may be left out."""

    roles: tuple[str, ...]
    options: tuple[str, ...] = ()


_OUTCOMES = {
    "Surv": _Signature(("entry", "time", "event"), options=("rounded", "width")),
    "Interval": _Signature(("entry", "time", "upper")),
    "Competing": _Signature(("entry", "time", "event"), options=("censored",)),
    "IllnessDeath": _Signature(("entry", "onset", "ill", "time", "event")),
}
_ADVICE_FOR_R_SYNTAX = {
    r"!(?!=)": "R's ! is not allowed in a formula. Write a comparison, such as censored == 0.",
    r"&&|\|\|": "Write && and || once, as in (status == 1) & (age < 60).",
    r"\$": "Name a column without its table: age, not data$age. Or put the name in backticks.",
    r"[~+(] ?\. ?(?=[-+)\]]|$)": "A formula cannot use . for every column. List them: age + sex.",
    r"Boundary\.knots": "Write a spline's boundary knots as lower_bound= and upper_bound=.",
}


class Rounding(NamedTuple):
    """How the times were rounded: "down", "up" or to the "nearest" multiple of `width`."""

    direction: str
    width: float


@dataclass(frozen=True)
class Formula:
    """The parts of a formula. Backticks around a name are kept."""

    entry: str | None
    time: str
    event: str | None
    upper: str | None
    treatment: str
    covariates: tuple[Term, ...]
    modifiers: tuple[Term, ...]
    """The treatment's interactions, with `treatment` among the factors of each."""
    strata: tuple[str, ...]
    instruments: tuple[Term, ...]
    first_stage_covariates: tuple[Term, ...]
    first_stage_strata: bool
    first_stage_intercept: bool
    rounding: Rounding | None
    unmatched_removals: tuple[str, ...]
    """Terms that the hazard takes away without having had them."""
    censored: str | None = None
    """For `Competing`, the list of the statuses that mean censored. `event` is then the status."""
    illness: tuple[str, str] | None = None
    """For `IllnessDeath`, the illness's time and flag. `time` and `event` are then of death."""
    site: str | None = None
    """The column of `(1 | site)`, whose groups have random effects."""

    @property
    def groupings(self) -> Term:
        """The columns whose labels put people into strata or sites."""
        if self.site is None:
            return self.strata
        return (*self.strata, self.site)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The covariates, the treatment's interactions and the instruments."""
        return (*self.covariates, *self.modifiers, *self.instruments)

    @property
    def sources(self) -> list[str]:
        """The source text of every factor in the formula, each once."""
        sources = [self.entry, self.time, self.event, self.upper]
        if self.illness:
            sources += self.illness
        sources.append(self.treatment)
        for term in self.terms:
            sources += term
        sources += self.groupings
        return list(dict.fromkeys(source for source in sources if source))


def parse_formula(formula: str, *, may_repeat_treatment: bool = False) -> Formula:
    """Parse `Surv(time, event) ~ x + [w ~ z]` and its relatives.

    `may_repeat_treatment` allows `[z ~ z]`, for data that say elsewhere who left their treatment.
    """
    if not isinstance(formula, str):
        raise InputError(f"The formula must be a string such as {_EXAMPLE!r}.")
    if len(formula) > MAX_FORMULA_LENGTH:
        raise InputError(
            f"The formula's length is {len(formula):,} characters; the limit is "
            f"{MAX_FORMULA_LENGTH:,}. Combine many instruments into a score first."
        )
    return _parsed(formula, may_repeat_treatment)


@lru_cache(maxsize=16)  # each copy of a layout asks again
def _parsed(formula: str, may_repeat_treatment: bool) -> Formula:
    text, restore = _mask(formula)
    _depths(text)  # refuses brackets that do not pair up
    text, site = _cut_random_effect(text, restore)
    sides = _split(_translate_r_syntax(text), "~")
    if len(sides) != 2:
        raise InputError(
            f"The formula needs one ~ outside the square brackets, as in {_EXAMPLE!r}."
        )
    left, right = sides
    outcome = {role: restore(source) for role, source in _outcome(left).items()}
    outside, treatment, inside = _cut_brackets(right)
    treatment = restore(treatment)

    hazard = [term for term in _terms(outside, treatment, restore) if term]
    if (treatment,) not in hazard:
        raise InputError(
            f"The treatment needs a term of its own. Write [{treatment} ~ z] * x for a "
            "treatment with an interaction."
        )
    exogenous = [term for term in hazard if treatment not in term]
    strata = [term for term in exogenous if _is_strata(term)]
    instruments = [term for term in _terms(inside, treatment, restore) if term]
    if may_repeat_treatment:
        _check_roles(hazard, [term for term in instruments if term != (treatment,)], treatment)
    else:
        _check_roles(hazard, instruments, treatment)

    first_stage = _first_stage_terms(outside, inside, treatment, restore)
    _check_removed(inside, [*exogenous, *instruments], restore)
    if len({frozenset(term) in first_stage for term in strata}) > 1:
        raise InputError("Remove all strata() terms from the treatment equation, or none.")
    covariates = [term for term in exogenous if term not in strata]
    return Formula(
        entry=outcome.get("entry"),
        time=outcome["time"],
        event=outcome.get("event"),
        upper=outcome.get("upper"),
        treatment=treatment,
        covariates=tuple(covariates),
        modifiers=tuple(term for term in hazard if treatment in term and len(term) > 1),
        strata=tuple(name for term in strata for name in _strata_columns(term[0])),
        instruments=tuple(instruments),
        first_stage_covariates=tuple(t for t in covariates if frozenset(t) in first_stage),
        first_stage_strata=any(frozenset(term) in first_stage for term in strata),
        first_stage_intercept=frozenset() in first_stage,
        rounding=_rounding(outcome.get("rounded"), outcome.get("width")),
        unmatched_removals=_idle_removals(outside, restore),
        censored=outcome.get("censored"),
        illness=(outcome["onset"], outcome["ill"]) if "ill" in outcome else None,
        site=site,
    )


def _cut_random_effect(text: str, restore: _Restore) -> tuple[str, str | None]:
    """Take `(1 | site)` out of a masked formula, and return the rest and that column."""
    found = list(_RANDOM_EFFECT.finditer(text))
    if not found:
        return text, None
    term = found[0]
    shown = restore(term[0])
    if len(found) > 1:
        raise InputError(
            f"The formula can have one random effect, such as {shown}. Keep the one with the most "
            "groups, and write the others as C(column)."
        )
    if term["slope"].strip() != "1" or term["bars"] != "|":
        raise InputError(
            f"{shown} is not on offer: write (1 | site), which gives each group correlated effects "
            "on the hazard and on uptake. For any other, see hazard_offset= in to_pymc()."
        )
    if not re.fullmatch(r"[^\W\d][\w.]*", term["group"].strip()):
        raise InputError(
            f"In {shown}, the groups must be one column's name. For nested or crossed groups, "
            "make a column that names each combination."
        )
    before = text[: term.start()].rstrip()
    after = text[term.end() :].lstrip()
    is_outermost = _depths(text)[term.start()] == 0
    if not (is_outermost and before.endswith(("+", "~")) and after[:1] in ("", "+", "-")):
        raise InputError(
            f"{shown} must be a term of its own, outside the square brackets. It enters both "
            "equations from there."
        )
    if before.endswith("+"):
        rest = f"{before[:-1]} {after}"
    else:
        rest = f"{before} {after.removeprefix('+')}"
    return rest, restore(term["group"])


def _translate_r_syntax(text: str) -> str:
    """Rewrite what R writes differently from Python, and refuse what has no safe translation."""
    # formulaic drops the braces from {x + 1}, which would then be read again as two terms.
    text = text.replace("{", "I(").replace("}", ")")
    text = re.sub(r"%in%(?= ?c\()", " in ", text)
    text = re.sub(r"\b(survival|splines|stats|base)::", "", text)
    text = re.sub(r"\b(as|is)\.(?=\w+ ?\()", r"\1_", text)  # as and is are Python's own words
    for pattern, advice in _ADVICE_FOR_R_SYNTAX.items():
        if re.search(pattern, text):
            raise InputError(advice)
    return text


def _terms(source: str, treatment: str, restore: _Restore) -> list[Term]:
    """The different terms of masked text, unmasked, with the treatment always spelt one way."""
    terms: dict[frozenset[str], Term] = {}
    for masked_term in _expand(source, restore):
        factors = []
        for masked in masked_term:
            factor = restore(masked)
            if masked == _TREATMENT or label_of(factor) == label_of(treatment):
                factor = treatment
            factors.append(factor)
        terms[frozenset(factors)] = tuple(dict.fromkeys(factors))
    return list(terms.values())


def _first_stage_terms(
    outside: str, inside: str, treatment: str, restore: _Restore
) -> set[frozenset[str]]:
    """The terms of the treatment equation, from the text outside and inside the square brackets."""
    # Listing the covariates before the bracket's terms lets `- x` and `0 +` act on them.
    covariates = [
        ":".join(term) for term in _expand(outside, restore) if term and _TREATMENT not in term
    ]
    equation = " + ".join(["1", *covariates, inside])
    return {frozenset(term) for term in _terms(equation, treatment, restore)}


def label_of(source: str) -> str:
    """A factor's name in tables: its source text without backticks."""
    return source.replace("`", "")


def treatment_name(parsed: Formula) -> str:
    """The treatment's name in tables, without any list of its levels."""
    return label_of(re.sub(r"^C\((.+?), ?levels ?=.*\)$", r"\1", parsed.treatment))


def _mask(formula: str) -> tuple[str, _Restore]:
    """Hide quoted names and strings, whose text may look like any operator.

    This returns the masked formula, and the function that restores any part of it.
    """
    quoted: list[str] = []

    def hide(found: re.Match[str]) -> str:
        if found[0] not in quoted:
            quoted.append(found[0])
        return f"_quoted_{quoted.index(found[0])}_"

    if _MASK.search(formula) or _TREATMENT in formula:
        raise InputError(f"Rename the column: {_TREATMENT} and _quoted_N_ are reserved names.")
    text = " ".join(QUOTED.sub(hide, formula).split())
    if re.search("[`\"']", text):
        raise InputError("The formula has a quote or a backtick that is never closed.")

    def restore(source: str) -> str:
        return _MASK.sub(lambda found: quoted[int(found[1])], source).strip()

    return text, restore


def _depths(text: str) -> list[int]:
    """How many brackets enclose each character; a bracket does not enclose itself."""
    waiting: list[str] = []
    depths = []
    for character in text:
        if character in ")]}" and (not waiting or waiting.pop() != character):
            raise InputError(f"The formula has a {character!r} that closes nothing.")
        depths.append(len(waiting))
        if character in _CLOSING:
            waiting.append(_CLOSING[character])
        if len(waiting) > MAX_NESTING:
            raise InputError(
                f"The formula's nesting is deeper than the limit of {MAX_NESTING} brackets. "
                "Compute the term as a column of the data."
            )
    if waiting:
        raise InputError(f"The formula lacks a closing {waiting[-1]!r}.")
    return depths


def _outermost(text: str, character: str) -> list[int]:
    """The positions at which a character stands outside all brackets."""
    return [i for i, depth in enumerate(_depths(text)) if depth == 0 and text[i] == character]


def _split(text: str, separator: str) -> list[str]:
    """Split the text at each separator that stands outside all brackets."""
    marks = [-1, *_outermost(text, separator), len(text)]
    return [text[start + 1 : end].strip() for start, end in pairwise(marks)]


def _outcome(text: str) -> dict[str, str]:
    """The left side's arguments by role, with its options."""
    found = re.fullmatch(rf"({'|'.join(_OUTCOMES)})\s*\((.*)\)", text)
    if found:
        kind = found[1]
        given = _split(found[2], ",")
    else:  # with no arguments, this is refused below
        kind = "Interval"
        given = []
    roles, allowed = _OUTCOMES[kind]
    arguments = [argument for argument in given if not _KEYWORD.fullmatch(argument)]
    named = {match[1]: match[2] for match in map(_KEYWORD.fullmatch, given) if match}
    repeated = len(arguments) + len(named) < len(given)
    options = {key: named.pop(key) for key in allowed if key in named}
    for key, place in (("time", 0), ("time2", 1), ("event", len(given))):  # R's names for them
        if kind == "Surv" and key in named:
            arguments.insert(place, named.pop(key))
    if "rounded" in named and kind != "Interval":
        raise InputError(f"{kind}() cannot be combined with rounded=: it needs exact times.")
    if named or repeated or len(roles) - len(arguments) not in (0, 1) or not all(arguments):
        raise InputError(
            "The left of the formula must be Surv(time, event), Interval(lower, upper), "
            "Competing(time, status, censored=0) or IllnessDeath(illness_time, illness, "
            "death_time, death). Each may start with a time of entry, as in Surv(entry, time, "
            "event). Surv also takes rounded= and width=, and needs no type=."
        )
    if kind == "Competing":
        codes = options.get("censored", "0")
        options["censored"] = codes if re.match(r"c\(|[\[(]", codes) else f"[{codes}]"
    return dict(zip(roles[-len(arguments) :], arguments, strict=True)) | options


def _rounding(rounded: str | None, width: str | None) -> Rounding | None:
    """Read the text of `rounded=` and `width=`. The width may be a fraction such as 1/12."""
    if rounded is None and width is None:
        return None
    if rounded is None or not re.fullmatch(r"""(["'])(down|up|nearest)\1""", rounded):
        raise InputError(
            "Say how the times were rounded: rounded='down', rounded='up' or rounded='nearest', "
            "as in Surv(weeks, event, rounded='down', width=1)."
        )
    top, slash, bottom = ("1" if width is None else width).partition("/")
    try:
        size = float(top) / float(bottom if slash else 1)
    except (ValueError, ZeroDivisionError):
        size = math.nan
    if not 1e-100 < size < 1e100:
        raise InputError(
            f"width must be a number above 0 in the units of the times, such as 7 or 1/12; got "
            f"{str(width)[:40]}. Timedeltas count in days."
        )
    return Rounding(rounded[1:-1], size)


def _cut_brackets(text: str) -> tuple[str, str, str]:
    """Take `[treatment ~ instruments]` out of the formula's right side.

    This returns the hazard's terms with a marker in its place, the treatment, and the instruments.
    """
    opening, closing = _outermost(text, "["), _outermost(text, "]")
    parts = _split(text[opening[0] + 1 : closing[0]], "~") if len(opening) == 1 else []
    if len(opening) > 1:
        raise InputError(
            f"The formula needs exactly one [treatment ~ instruments]. {_SEVERAL_EXPOSURES}"
        )
    if len(parts) != 2 or not all(parts):
        raise InputError(
            "The formula needs exactly one [treatment ~ instruments] in square brackets, as in "
            f"{_EXAMPLE!r}. With no instrument, write [w ~ 1] and choose rho."
        )
    treatment, inside = parts
    is_interaction = re.fullmatch(r"[^\W\d][\w.]* ?[*:] ?[^\W\d][\w.]*", treatment)
    if _outermost(treatment, "+") or is_interaction:
        raise InputError(
            "The model takes one treatment: put a single column left of the inner ~. An "
            f"interaction goes outside, as in [w ~ z] * x. {_SEVERAL_EXPOSURES}"
        )
    outside = f"{text[: opening[0]]} {_TREATMENT} {text[closing[0] + 1 :]}"
    return outside, treatment, inside


def _expand(source: str, restore: _Restore) -> list[Term]:
    """The terms of a formula's side. The intercept is the empty term."""
    parts = [part.strip() for part in source.split("+")]
    if len(parts) < MAX_DESIGN_COLUMNS and all(map(_NAME_OR_ONE.fullmatch, parts)):
        return [(), *((name,) for name in dict.fromkeys(parts) if name != "1")]
    return _by_algebra(source, restore)


def _by_algebra(source: str, restore: _Restore) -> list[Term]:
    """Expand terms with formulaic. A plain sum avoids it, since it is slow to import."""
    from formulaic.parser import DefaultFormulaParser

    parser = DefaultFormulaParser(feature_flags=DefaultFormulaParser.FeatureFlags.NONE)
    try:
        too_many = _most_terms(parser.get_ast(source)) > 4 * MAX_DESIGN_COLUMNS
        terms = [] if too_many else list(parser.get_terms(source).root)
    except InputError:
        raise
    except Exception as error:  # formulaic lets many kinds of error out of a malformed formula
        shown = restore(source.replace(_TREATMENT, "[...]"))[:200]
        reason = restore(str(error).partition("\n")[0].replace(_TREATMENT, "[...]"))[:200]
        if isinstance(error, SyntaxError):
            reason = "a call in it is malformed."
        raise InputError(
            f"Cannot read {shown!r} in the formula: {reason} Put backticks around a column name "
            "that holds spaces or symbols, as in `age at entry`, and arithmetic inside I(), as in "
            "I(age / 10)."
        ) from None
    if too_many or len(terms) > MAX_DESIGN_COLUMNS:
        raise InputError(
            f"The formula expands to more terms than the limit of {MAX_DESIGN_COLUMNS:,} design "
            "columns. Use fewer interactions."
        )
    return [tuple(factor.expr for factor in term.factors if factor.expr != "1") for term in terms]


def _most_terms(root: Any) -> float:
    """An upper bound on the number of terms, found before they are built."""
    sizes: dict[int, float] = {}
    order = [root]
    for node in order:  # the list grows, until each node stands before its arguments
        order.extend(getattr(node, "args", ()))
    for node in reversed(order):
        parts = [sizes[id(argument)] for argument in getattr(node, "args", ())]
        symbol = node.operator.symbol if parts else ""
        if not parts:
            size = 1.0
        elif symbol in ("**", "^"):
            if parts[0] == 1:  # term algebra would read age^2 as age
                raise InputError("To raise a column to a power, write I(age**2) or poly(age, 2).")
            power = min(float(node.args[1].token), 64)
            size = math.exp(min(power * math.log(max(parts[0], 2)), 50))
        elif symbol == ":":
            size = math.prod(parts)
        elif symbol == "*":
            size = sum(parts) + math.prod(parts)
        else:
            size = sum(parts)
        sizes[id(node)] = min(size, 1e30)
    return sizes[id(root)]


def _is_strata(term: Term) -> bool:
    return any(re.fullmatch(r"strata\(.*\)", factor, re.DOTALL) for factor in term)


def _strata_columns(factor: str) -> list[str]:
    text, restore = _mask(factor[len("strata(") : -1])
    return [restore(part) for part in _split(text, ",")]


def _check_roles(hazard: list[Term], instruments: list[Term], treatment: str) -> None:
    """Refuse a term that has two of the roles of stratum, instrument, covariate and treatment."""
    strata_interact = any(_is_strata(term) and len(term) > 1 for term in hazard)
    if strata_interact or any(_is_strata(term) for term in instruments):
        raise InputError("strata(...) must be a term of its own, outside the square brackets.")
    outside = {frozenset(term) for term in hazard}
    for term in instruments:
        name = label_of(":".join(term))
        if treatment in term:
            raise InputError(f"The treatment cannot be its own instrument: remove {name!r}.")
        if frozenset(term) in outside:
            raise InputError(
                f"{name!r} is both an instrument and a covariate. An instrument may not enter the "
                "hazard, and covariates enter the treatment equation by themselves: name it once."
            )


def _idle_removals(outside: str, restore: _Restore) -> tuple[str, ...]:
    """The terms that the hazard takes away with `-` without having had them, as in `age-group`."""
    idle = []
    for at in _outermost(outside, "-")[:20]:  # each one expands all that is before it
        removed = _split(_split(outside[at + 1 :], "-")[0], "+")[0]
        before = outside[:at].strip(" +-") or "1"
        had = set(map(frozenset, _expand(before, restore)))
        terms = [term for term in _expand(removed or "1", restore) if term]
        if terms and not had & set(map(frozenset, terms)):
            idle.append(label_of(restore(removed.replace(_TREATMENT, "[...]"))))
    return tuple(idle)


def _check_removed(inside: str, known: list[Term], restore: _Restore) -> None:
    """Refuse `- x` in the brackets if there is no x. Term algebra would hide the misspelling."""
    factors = {factor for term in known for factor in term}
    for part in _split(inside, "-")[1:]:
        for term in _expand(_split(part, "+")[0] or "1", restore):
            for name in map(restore, term):
                if name not in factors:
                    raise InputError(
                        f"The treatment equation removes {label_of(name)!r}, which is not one of "
                        "the covariates. Check its spelling."
                    )
