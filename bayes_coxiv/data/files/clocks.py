"""Dates and durations that Stata, SPSS, SAS and R store as plain numbers."""

import re

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError

DAY = 86400
_MONTHS = {"m": 1, "q": 3, "h": 6}
_SPSS_DATES = r"[AEJS]?DATE|QYR|MOYR|WKYR"
_SAS_DATES = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|(YY)?WEEK[UVW]|(IS|[BE])8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(D[DEN]|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_MOMENTS = (
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DURATIONS = r"TIME|HHMM|HOUR|MMSS|(IS|[BE])8601(T[MXZ]|LZ)|NLTIM(E|AP)"


def as_durations(seconds: np.ndarray) -> pd.Series:
    """Timedeltas to the microsecond, which reach far past the year 2262."""
    seconds = np.where(np.isfinite(seconds), seconds, np.nan)
    if (np.abs(seconds) > 9e12).any():
        raise InputError("A column of dates holds a number that is no date. Correct its format.")
    return pd.Series(np.rint(seconds * 1e6).astype("m8[us]"))


def as_dates(seconds: np.ndarray, origin: str = "1970-01-01") -> pd.Series:
    """Timestamps, from seconds since the origin."""
    since = as_durations(seconds + np.datetime64(origin, "s").astype(np.int64))
    return pd.Series(since.to_numpy().view("M8[us]"))


def from_spss(values: np.ndarray, display: str) -> pd.Series | None:
    """The column that a display format stands for, or None if it is one of numbers."""
    name = display.rstrip("0123456789.").upper()
    if re.fullmatch(_SPSS_DATES, name):
        return as_dates(np.floor(values / DAY) * DAY, "1582-10-14")
    if name in ("DATETIME", "YMDHMS"):
        return as_dates(values, "1582-10-14")
    return as_durations(values) if name in ("TIME", "DTIME", "MTIME") else None


def from_sas(values: np.ndarray, display: str) -> pd.Series | None:
    """As `from_spss`."""
    name = display.rstrip("0123456789.").upper()
    if re.fullmatch(_SAS_DATES, name):
        return as_dates(np.floor(values) * DAY, "1960-01-01")
    if re.fullmatch(_SAS_MOMENTS, name):
        return as_dates(values, "1960-01-01")
    if name in ("TOD", "TIMEAMPM"):
        return _shown_as_clock(values)
    return as_durations(values) if re.fullmatch(_SAS_DURATIONS, name) else None


def from_stata(values: np.ndarray, display: str) -> pd.Series | None:
    """As `from_spss`. A week, month, quarter or half-year is its first day; a year is a number."""
    found = re.fullmatch(r"%-?(?:t([cCdwmqh])|d)(.*)", display)
    if found is None:
        return None
    unit, details = found[1] or "d", found[2]
    if unit in "cC":
        clock = re.fullmatch(r"([Hh]{2}|MM|mm|SS|ss?|[aApP]\.?[mM]|[\W_]|!.)+", details)
        return _shown_as_clock(values / 1000) if clock else as_dates(values / 1000, "1960-01-01")
    days = np.floor(values)
    if unit != "d":
        # Each of Stata's years has 52 weeks, the last of them long.
        months, weeks = (days // 52 * 12, days % 52) if unit == "w" else (days * _MONTHS[unit], 0)
        start = np.datetime64("1960-01") + months.astype("m8[M]")
        days = (start - np.datetime64("1960-01-01")) / np.timedelta64(1, "D") + 7 * weeks
    return as_dates(days * DAY, "1960-01-01")


def _shown_as_clock(seconds: np.ndarray) -> pd.Series:
    """These formats also show the time of day of a full date, which lies years from 1960."""
    dated = (np.abs(seconds) > 3650 * DAY).any()
    return as_dates(seconds, "1960-01-01") if dated else as_durations(seconds)
