"""What a column's name, or a label, says about it. Used for advice, never to change a number."""

import re
import unicodedata
from typing import Any

from bayes_coxiv.columns.labels import answer

_NOT = r"(no|not|non|nicht|kein\w*|ohne|sans|sin|sem|without)"
_EVENT = r"(events?|deaths?|dead|died|deceased|fail\w*|relaps\w*|recurr\w*|progress\w*|disease)"
_DEATH = r"(deaths?|dead|died|deceased|mortality|fatal|suicide|nrm|trm)"
_CENSOR = (
    r"(os|pfs|dfs|rfs|efs|is|right)?(cnsr|cens|censor|censored)(fl|flag|yn)?"
    r"|censor(ing|ship)|censur\w*|zens(iert|ur|ierung)|gecensureerd|cenzur\w*|цензур\w*"
)
_ALIVE = (
    r"(os|pfs|dfs|rfs|efs|is)?alive(fl|flag|yn)?|living(?! donor)|surviv(ed|or|ors|ing)"
    r"|(uber|ueber)?leb(t|end|endig)|(am|in) leven|am leben|levend\w*"
    r"|viv[oa]s?|vivante?s?|en vie|vivente|sobreviv(io|iente|eu)|survecu|жив\w?"
)
_CENSORED = re.compile(
    rf"\b({_CENSOR}|{_ALIVE})\b|打ち?切|[删刪]失|截尾|存活|중도 ?절단|^(生存|생존)$"
)
_NO_EVENT = re.compile(rf"\b({_EVENT} ?free|{_NOT} ?{_EVENT}( (or|nor) {_EVENT})*)\b")
_ILLNESS = r"(ill|illness|sick\w*|cancer|tumou?r|dementia|stroke|infection|metastas\w*|gvhd|aids)"
_WELL = re.compile(
    rf"\b({_ILLNESS} ?free|{_NOT} ?{_ILLNESS}|free (of|from) \w+)\b|^(is )?(well|healthy)$"
)
_BEFALLS = re.compile(
    rf"\b({_DEATH}|\w*graft|transplant\w*|pregnancy|f(o?e)tus|limb|implant|tooth|vision|sight"
    r"|kidney|organ|function|response|remission|icu|intensive care|hospice|dialysis|life)\b"
)
_ABOUT_FOLLOW_UP = re.compile(rf"\b({_CENSOR}|follow ?up|fu|ltfu|consent)\b")
_FILLERS = re.compile(
    r"\b(a|the|and|or|at|to|of|from|by|in|on|still|well|last|known|seen|contact|visit|study|trial"
    r"|patient|subject|participant|observation|data|period|out|away|abroad|area|early|end|ned)\b"
)
_UNCENSORED = re.compile(
    rf"\b{_NOT} (cens|zens|alive|surviv)|censored \w* ?{_EVENT}|[未非][删刪打]"
)
_ENDED = re.compile(
    r"\b(lost|ltfu|withdr[ae]w\w*|drop(ped)? ?out|emigr\w*|moved|transfer\w*|study end"
    r"|end of \w+|completed|ongoing)\b"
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
    """The words of a name, in lower case and without accents: `isAlive_2` gives "is alive"."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKD", str(text)))
    text = unicodedata.normalize("NFC", re.sub("[\u0300-\u036f]", "", text))
    return " ".join(re.findall(r"[^\W\d_]+", text.casefold()))


def says_censored(name: Any) -> bool:
    """Whether a name or a label says that the event was not seen."""
    words = _words(name)
    if _UNCENSORED.search(words):
        return False
    if _CENSORED.search(words):
        return True
    # "Non-relapse mortality" denies one event only to name another.
    rest, denials = _NO_EVENT.subn(" ", words)
    return denials > 0 and not re.search(rf"\b{_DEATH}\b", rest)


def says_well(name: Any) -> bool:
    """Whether a name says that an illness was not seen."""
    return says_censored(name) or bool(_WELL.search(_words(name)))


def says_untreated(name: Any) -> bool:
    """Whether a name or a label says that the treatment was not had."""
    return bool(_UNTREATED.fullmatch(_words(name)))


def ends_follow_up(label: str) -> bool:
    """Whether a status says that follow-up ended. "Graft lost" and "died after transfer" do not."""
    if not label.strip() or answer(label) is False or says_censored(label):
        return True
    words = _words(label)
    return bool(_ENDED.search(words)) and not _BEFALLS.search(words)


def only_ends_follow_up(label: str) -> bool:
    """Whether a status can mean nothing more. "Discharged alive" may well be an event."""
    if not ends_follow_up(label):
        return False
    words = _words(label)
    if answer(label) is False or _ABOUT_FOLLOW_UP.search(words):
        return True
    for known in (_NO_EVENT, _CENSORED, _ENDED, _FILLERS):
        words = known.sub(" ", words)
    return not re.search("[a-z]", words)


def names_people(name: Any) -> bool:
    """Whether a column is called as people's identifiers are."""
    return bool(_IDENTIFIER.fullmatch(_words(name).replace(" ", "")))
