"""Dates as text, in the one order of day, month and year that fits a whole column."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from bayes_issa.core.errors import BayesIssaError
from bayes_issa.data.tables.columns import describe_cells

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
ISO_ADVICE = "Write times like 2024-03-25 19:01:00, with an offset such as -07:00 if not in UTC."
# Excel shows a time with a fraction of a second as 01:11.0, and saves in a CSV file what it shows.
CUT_BY_SPREADSHEET = r"[0-5]\d:[0-5]\d[.,]\d"

# English, German, French, Spanish and Portuguese, in which no spelling stands for two months.
_MONTH_NAMES = (
    "january januar janvier enero janeiro",
    "february februar février febrero fevereiro",
    "march märz mrz mars marzo março",
    "april avril abril",
    "may mai mayo maio",
    "june juni juin junio junho",
    "july juli juillet julio julho",
    "august août agosto",
    "september septembre septiembre setembro",
    "october oktober octobre octubre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dezembro",
)
_MONTHS = {
    spelling: month
    for month, names in enumerate(_MONTH_NAMES, start=1)
    for name in names.split()
    for spelling in (name, name[:3], name[:4], name[:5])
    if spelling != "jui"
}


def read_dates(
    dates: list[str], codes: np.ndarray, series: pd.Series, date_order: str | None
) -> list[dt.date | None]:
    """Read the distinct dates in the one order that fits them all."""
    readings = {order: [read_date(text, order) for text in dates] for order in DATE_ORDERS}
    hopeless = [
        code for code, found in enumerate(zip(*readings.values(), strict=True)) if not any(found)
    ]
    if hopeless:
        raise unreadable(series, np.isin(codes, hopeless))

    def misfits(order: str) -> str:
        failed = [code for code, date in enumerate(readings[order]) if date is None]
        return describe_cells(series, np.isin(codes, failed))

    if date_order is not None:
        if not all(readings[date_order]):
            raise BayesIssaError(
                f"date_order='{date_order}' does not fit column '{series.name}': "
                f"{misfits(date_order)}. Change date_order, or mend those dates."
            )
        return readings[date_order]

    fitting = {order: found for order, found in readings.items() if all(found)}
    if not fitting:
        raise BayesIssaError(
            f"The dates in column '{series.name}' are not all in one order. Against day first, "
            f"{misfits('dmy')}; against month first, {misfits('mdy')}. {ISO_ADVICE}"
        )
    if "ymd" in fitting and _year_is_last(dates, fitting):
        del fitting["ymd"]
    for code, text in enumerate(dates):
        if len({found[code] for found in fitting.values()}) > 1:
            choices = " or ".join(
                f"date_order='{order}' ({DATE_ORDERS[order]}: {found[code]})"
                for order, found in fitting.items()
            )
            raise BayesIssaError(
                f"The order of day and month in column '{series.name}' cannot be decided: all "
                f"its dates, such as '{text}', can be read in more than one way. Give {choices}."
            )
    return next(iter(fitting.values()))


def _year_is_last(dates: list[str], fitting: dict[str, list]) -> bool:
    """Read from the wrong end, as 13/03/24 can be, the days of one study would be years apart."""
    spans = {order: (max(found) - min(found)).days for order, found in fitting.items() if found}
    others = [span for order, span in spans.items() if order != "ymd"]
    if not others:
        return False
    if all(re.fullmatch(r"\d\d?\W*[^\W\d]+\W*\d\d", text) for text in dates):  # Excel's 13-Mar-24
        return min(others) <= spans["ymd"]
    return len(dates) > 2 and 3 * min(others) < spans["ymd"]


def read_date(text: str, order: str) -> dt.date | None:
    """Read one date. A leading four-digit year, or a month's name, overrules `order`."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    compact = re.fullmatch(r"((?:19|20)\d\d)(\d\d)(\d\d)|(\d\d?)([A-Za-z]{3})(\d{4}|\d\d)", text)
    parts = [part for part in compact.groups() if part] if compact else re.split(r"[-/.,\s]+", text)
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdecimal():
        order = "ymd"
    elif parts[0].lower() in _MONTHS:
        order = "mdy"
    elif parts[1].lower() in _MONTHS and (order == "mdy" or len(parts[2]) == 4):
        order = "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) not in (2, 4) or len(day) > 2:
        return None
    try:
        century = 0 if len(year) == 4 else 1900 if int(year) >= 69 else 2000
        return dt.date(century + int(year), _MONTHS.get(month.lower()) or int(month), int(day))
    except (ValueError, OverflowError):
        return None


def unreadable(series: pd.Series, wrong: np.ndarray) -> BayesIssaError:
    """The error for cells that hold no time."""
    if re.search(rf"(^| ){CUT_BY_SPREADSHEET}$", str(series[wrong].iloc[0])):
        return BayesIssaError(
            f"In column '{series.name}', {describe_cells(series, wrong)}: a spreadsheet has cut "
            "the times to minutes and seconds, and the rest is lost from this file. Give the "
            "original export, or the workbook itself."
        )
    return BayesIssaError(
        f"Column '{series.name}' must hold dates and times, but "
        f"{describe_cells(series, wrong)}. {ISO_ADVICE}"
    )
