"""Stata, SPSS, SAS and R store dates and durations as plain numbers, which are converted here.

Each `from_` function takes a column's numbers and its display format. It returns the dates or
durations that they stand for, or None if the format is one of ordinary numbers.
"""

import re

import numpy as np
import pandas as pd

from bayes_coxiv._errors import InputError

DAY = 86400
_SPSS_ORIGIN = "1582-10-14"
_SAS_AND_STATA_ORIGIN = "1960-01-01"
# About as many seconds as fit in 64 bits of microseconds.
_MOST_SECONDS = 9e12

_STATA_MONTHS_PER_UNIT = {"m": 1, "q": 3, "h": 6}
_STATA_FORMAT = r"%-?(?:t(?P<unit>[cCdwmqh])|d)(?P<details>.*)"
_STATA_TIME_OF_DAY = r"([Hh]{2}|MM|mm|SS|ss?|[aApP]\.?[mM]|[\W_]|!.)+"
_SPSS_DATES = r"[AEJS]?DATE|QYR|MOYR|WKYR"
_SAS_DATES = (
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|(WEEK|WORD)DAT[EX]|JULIAN"
    r"|YEAR|QTRR?|MONTH|MONNAME|DAY|WEEKDAY|DOWNAME|(YY)?WEEK[UVW]|(IS|[BE])8601DA|NLDATE[A-Z]*"
    r"|[A-Z]{3}DF(D[DEN]|DWN|MN|MY|WDX|WKX)|MINGUO|NENGO"
)
_SAS_DATETIMES = (
    r"DATETIME|(DATE|MDY)AMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)"
    r"|NLDATM[A-Z]*|[A-Z]{3}DFDT"
)
_SAS_DURATIONS = r"TIME|HHMM|HOUR|MMSS|(IS|[BE])8601(T[MXZ]|LZ)|NLTIM(E|AP)"


def as_durations(seconds: np.ndarray) -> pd.Series:
    """Make timedeltas to the microsecond, which reach far past the year 2262."""
    seconds = np.where(np.isfinite(seconds), seconds, np.nan)
    if (np.abs(seconds) > _MOST_SECONDS).any():
        raise InputError("A column of dates holds a number that is no date. Correct its format.")
    return pd.Series(np.rint(seconds * 1e6).astype("m8[us]"))


def as_dates(seconds: np.ndarray, origin: str = "1970-01-01") -> pd.Series:
    """Make timestamps from seconds since the origin."""
    origin_since_1970 = np.datetime64(origin, "s").astype(np.int64)
    since_1970 = as_durations(seconds + origin_since_1970)
    return pd.Series(since_1970.to_numpy().view("M8[us]"))


def from_spss(values: np.ndarray, display: str) -> pd.Series | None:
    """Convert an SPSS column, which counts seconds even for a date."""
    name = _without_width(display)
    if re.fullmatch(_SPSS_DATES, name):
        return as_dates(np.floor(values / DAY) * DAY, _SPSS_ORIGIN)
    if name in ("DATETIME", "YMDHMS"):
        return as_dates(values, _SPSS_ORIGIN)
    if name in ("TIME", "DTIME", "MTIME"):
        return as_durations(values)
    return None


def from_sas(values: np.ndarray, display: str) -> pd.Series | None:
    """Convert a SAS column, which counts days for a date and seconds otherwise."""
    name = _without_width(display)
    if re.fullmatch(_SAS_DATES, name):
        return as_dates(np.floor(values) * DAY, _SAS_AND_STATA_ORIGIN)
    if re.fullmatch(_SAS_DATETIMES, name):
        return as_dates(values, _SAS_AND_STATA_ORIGIN)
    if name in ("TOD", "TIMEAMPM"):
        return _shown_as_time_of_day(values)
    if re.fullmatch(_SAS_DURATIONS, name):
        return as_durations(values)
    return None


def from_stata(values: np.ndarray, display: str) -> pd.Series | None:
    """Convert a Stata column. A week, month, quarter or half-year becomes its first day.

    A year stays a number.
    """
    found = re.fullmatch(_STATA_FORMAT, display)
    if found is None:
        return None
    unit = found["unit"] or "d"
    if unit in "cC":
        seconds = values / 1000
        if re.fullmatch(_STATA_TIME_OF_DAY, found["details"]):
            return _shown_as_time_of_day(seconds)
        return as_dates(seconds, _SAS_AND_STATA_ORIGIN)
    periods = np.floor(values)
    if unit == "d":
        days = periods
    elif unit == "w":
        # Each of Stata's years has 52 weeks, the last of them long.
        years, weeks = np.divmod(periods, 52)
        days = _days_in_months(12 * years) + 7 * weeks
    else:
        days = _days_in_months(periods * _STATA_MONTHS_PER_UNIT[unit])
    return as_dates(days * DAY, _SAS_AND_STATA_ORIGIN)


def _without_width(display: str) -> str:
    """Return a format's name, as DATE for date9."""
    return display.rstrip("0123456789.").upper()


def _days_in_months(months: np.ndarray) -> np.ndarray:
    """Count the days in so many months from Stata's origin."""
    origin = np.datetime64(_SAS_AND_STATA_ORIGIN)
    ends = origin.astype("M8[M]") + months.astype("m8[M]")
    return np.asarray((ends - origin) / np.timedelta64(1, "D"))


def _shown_as_time_of_day(seconds: np.ndarray) -> pd.Series:
    """Such a format may hold a duration or a full date, which is told by lying years from 1960."""
    if (np.abs(seconds) > 3650 * DAY).any():
        return as_dates(seconds, _SAS_AND_STATA_ORIGIN)
    return as_durations(seconds)
