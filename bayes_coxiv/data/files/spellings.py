"""The usual ways of writing missing, yes and no, in lower case."""

MISSING = frozenset(
    {"", ".", "na", "n/a", "n.a.", "nan", "-nan", "null", "<na>", "\\n"}
    | {"#n/a", "#na", "#nv", "#null!", "#div/0!", "#value!", "#ref!", "#num!", "#name?"}
)
# A spreadsheet's errors in any language, such as #SPILL!, #¡VALOR!, #N/D and LibreOffice's Err:502.
SHEET_ERROR = r"^(#[¡¿]?\p{Lu}[\p{Lu}/0 ._]+[!?]|#\p{Lu}/\p{Lu}|#GETTING_DATA|Err:\d{3})$"
# "-" is a result, not a gap, in a column that also has "+".
MISSING_MARKS = frozenset({"-", "--", "---", "–", "—", "?", ".."})
# Among labels these can be real levels: smoking is "None", "Light" or "Heavy".
MISSING_AMONG_NUMBERS = frozenset(
    {"none", "missing", "unknown", "not available", "not applicable", "not recorded", "k.a."}
    | {f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"}
)
YES = frozenset(
    {"yes", "y", "true", "t", "1", "ja", "j", "oui", "sí", "si", "sì", "sim"}
    | {"wahr", "vrai", "verdadero", "vero", "waar"}
)
NO = frozenset(
    {"no", "n", "false", "f", "0", "nein", "nee", "nej", "non", "não"}
    | {"falsch", "faux", "falso", "onwaar"}
)
