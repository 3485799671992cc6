"""Any text as LaTeX that pdfLaTeX compiles with no package, and about how wide it will be."""

import re
import unicodedata

_MARKS = (
    {mark: f"\\{mark}" for mark in "&%$#_{}"}
    # A row's end would take a bracket or a star after it for its own argument.
    | {mark: f"{{{mark}}}" for mark in '[]*"'}
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
)
_SMALL_GREEK = (
    r"\alpha \beta \gamma \delta \varepsilon \zeta \eta \theta \iota \kappa \lambda \mu \nu \xi o "
    r"\pi \rho \varsigma \sigma \tau \upsilon \varphi \chi \psi \omega"
)
_CAPITAL_GREEK = (
    r"A B \Gamma \Delta E Z H \Theta I K \Lambda M N \Xi O \Pi P \Sigma T \Upsilon \Phi X \Psi "
    r"\Omega"
)
_SIGNS = (
    r"\leq \geq \leq \geq \neq \approx \sim \equiv \pm \mp \times \div \cdot - \infty \surd \in "
    r"\rightarrow \leftarrow \leftrightarrow \uparrow \downarrow \mu \Delta \phi \epsilon "
    r"{}^\circ {}' {}''"
)
_MATHEMATICS = {
    **dict(zip("αβγδεζηθικλμνξοπρςστυφχψω", _SMALL_GREEK.split(), strict=True)),
    **{
        letter: rf"\mathrm{{{name}}}"
        for letter, name in zip("ΑΒΓΔΕΖΗΘΙΚΛΜΝΞΟΠΡΣΤΥΦΧΨΩ", _CAPITAL_GREEK.split(), strict=True)
    },
    **dict(zip("≤≥⩽⩾≠≈∼≡±∓×÷·−∞√∈→←↔↑↓µ∆ϕϵ°′″", _SIGNS.split(), strict=True)),
    **{small: f"{{}}^{{{k}}}" for small, k in zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁺⁻", "0123456789+-", strict=True)},
    **{small: f"{{}}_{{{k}}}" for small, k in zip("₀₁₂₃₄₅₆₇₈₉₊₋", "0123456789+-", strict=True)},
}
_COMMON = "ßæÆøØœŒłŁı–—‘’“”"
"""With the accented Latin letters, these are in every font."""
_ONLY_IN_T1 = "ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ«»‹›„‚˛"
"""pdfLaTeX's default font encoding lacks these."""
_DEFINITIONS = {
    r"\civlatin": [
        r"\providecommand{\civlatin}[1]{{\ifdefined\Umathcode\else"
        r"\fontencoding{T1}\selectfont\fi#1}}"
    ],
    r"\civletter": [
        "% A letter that pdfLaTeX does not know shows as its code. Use XeLaTeX for other scripts.",
        r"\providecommand{\civletter}[2]{\ifdefined\Umathcode#1\else"
        r"\ifcsname u8:\detokenize{#1}\endcsname#1\else{[U+#2]}\fi\fi}",
    ],
}
# In ems of Computer Modern, rounded up. Other small letters take _USUAL_WIDTH.
_WIDTHS = {" ": 0.34} | dict.fromkeys(".,:;!'il[]|", 0.28) | dict.fromkeys("()-fjrst", 0.4)
_WIDTHS |= dict.fromkeys("0123456789acegovz_/", 0.53) | dict.fromkeys("mw%&#@+=<>", 0.84)
_WIDTHS |= dict.fromkeys("MW—∞→←↔", 1.03)
_USUAL_WIDTH, _CAPITAL_WIDTH, _CODE_WIDTH = 0.56, 0.8, 5.2


def escaped(text: str) -> str:
    """LaTeX that prints the text as it is."""
    text = unicodedata.normalize("NFC", text)
    text = re.sub(r"(?:^|(?<=[ (]))-(?=[\d∞])", "−", text)
    return re.sub("-(?=-)", "-{}", "".join(map(_letter, text)))


def definitions_for(latex: str) -> list[str]:
    """The lines that define those of our commands which the LaTeX uses."""
    return [line for name, lines in _DEFINITIONS.items() if name in latex for line in lines]


def width_of(text: str) -> float:
    """A little more than the text will take, in ems."""
    total = sum(map(_letter_width, unicodedata.normalize("NFC", text)))
    minus_signs = len(re.findall(r"(?:^|[ (])-[\d∞]", text))
    return total + minus_signs * (_CAPITAL_WIDTH - _WIDTHS["-"])


def _letter(letter: str) -> str:
    if letter.isascii():
        return _MARKS.get(letter, letter)
    if letter in _MATHEMATICS:
        return f"${_MATHEMATICS[letter]}$"
    if unicodedata.category(letter) == "Zs":
        return "~"
    if letter in _ONLY_IN_T1:
        return rf"\civlatin{{{letter}}}"
    if _is_common(letter):
        return letter
    return rf"\civletter{{{letter}}}{{{ord(letter):04X}}}"


def _is_common(letter: str) -> bool:
    is_accented = "À" <= letter <= "ž" and unicodedata.normalize("NFD", letter)[0].isascii()
    return is_accented or letter in _COMMON


def _letter_width(letter: str) -> float:
    if letter in _WIDTHS:
        return _WIDTHS[letter]
    if _letter(letter).startswith(r"\civletter"):
        return _CODE_WIDTH
    if letter.isupper() or letter in _MATHEMATICS:
        return _CAPITAL_WIDTH
    return _USUAL_WIDTH
