"""What a column's name, or a label, says about it. Used for advice, never to change a number."""

import re
import unicodedata
from typing import Any

from bayes_coxiv.data.labels import answer

_NOT = r"(no|not|non|nicht|kein\w*|ohne|sans|sin|sem|without)"
_EVENT = r"(events?|deaths?|dead|died|deceased|fail\w*|relaps\w*|recurr\w*|progress\w*|disease)"
_CENSORED = re.compile(
    r"\b((os|pfs|dfs|rfs|efs|is|right)?(cnsr|cens|censor|censored|alive)(fl|flag|yn)?"
    r"|censor(ing|ship)|censur\w*|zens(iert|ur|ierung)|gecensureerd|cenzur\w*|цензур\w*"
    r"|living|surviv(ed|or|ors|ing)|(uber|ueber)?leb(t|end|endig)|(am|in) leven|am leben|levend\w*"
    r"|viv[oa]s?|vivante?s?|en vie|vivente|sobreviv(io|iente|eu)|survecu|жив\w?"
    rf"|{_EVENT} ?free|{_NOT} ?{_EVENT})\b"
    r"|打ち?切|[删刪]失|截尾|存活|중도 ?절단|^(生存|생존)$"
)
_UNCENSORED = re.compile(
    rf"\b{_NOT} (cens|zens|alive|surviv)|censored \w* ?{_EVENT}|[未非][删刪打]"
)
_ENDED = re.compile(
    r"\b(lost|ltfu|withdr[ae]w\w*|drop(ped)? ?out|emigr\w*|moved|transfer\w*|end of \w+|study end"
    r"|completed|ongoing)\b"
)
_UNTREATED = re.compile(
    rf"(is )?(placebo|control+[eo]?|ctrl|kontrolle|temoin|sham|(usual|standard)( of)? care|none"
    rf"|(un|{_NOT} ?)(treat\w*|exposed|behandelt|vaccinated)|[对対][照]\w?|安慰剂)"
    r"( (arm|group|flag))?"
)
_PERSON = (
    r"(u?subj(ect)?|pat(ient(en)?)?|paciente|paziente|pers(on(en|a)?)?|participant|individual"
    r"|proband|teilnehmer|sujet|respondent|患者|被験者|受试者|환자|пациент)"
)
_NUMBER = r"(id|no|nr|num|number|nummer|code|key|番号|编号|번호)"
_IDENTIFIER = re.compile(
    rf"{_PERSON}{_NUMBER}?|{_NUMBER}{_PERSON}|(pt|record|case|client|member){_NUMBER}"
    r"|f?eid|[ip]?id|identifi(er|ant)|mrn|lopnr|pnr|seqn"
)


def _words(text: Any) -> str:
    """`isAlive_2` as "is alive", without accents."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", str(text)))
    text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    return " ".join(re.findall(r"[^\W\d_]+", text.casefold()))


def says_censored(name: Any) -> bool:
    """Whether a name or a label says that the event was not seen."""
    words = _words(name)
    return bool(_CENSORED.search(words)) and not _UNCENSORED.search(words)


def says_untreated(name: Any) -> bool:
    """Whether a name or a label says that the treatment was not had."""
    return bool(_UNTREATED.fullmatch(_words(name)))


def ends_follow_up(label: str) -> bool:
    """Whether a status says only that follow-up ended, and names no event."""
    if not label.strip() or answer(label) is False:
        return True
    return says_censored(label) or bool(_ENDED.search(_words(label)))


def names_people(name: Any) -> bool:
    """Whether a column is called as people's identifiers are."""
    return bool(_IDENTIFIER.fullmatch(_words(name).replace(" ", "")))
