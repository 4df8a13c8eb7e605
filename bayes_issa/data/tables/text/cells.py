"""From the text of cells to numbers, flags and clean text."""

import unicodedata

import pyarrow as pa
import pyarrow.compute as pc

type Cells = pa.Array | pa.ChunkedArray

MISSING = ("", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NaT", "NULL", "null", "<Null>")
# These can be real class names, so they mean "missing" only among numbers.
_MISSING_NUMBERS = (
    *(".", "-", "--", "?", "na", "n.a.", "nan", "n/a", "none", "null"),
    *("nd", "n.d.", "<null>", "\\n", "#na", "#n/a", "#nv", "missing", "\N{EN DASH}", "\N{EM DASH}"),
    *("#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
    *("---", "0000-00-00", "0000-00-00 00:00:00", "--:--", "--:--:--"),
)

NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"
_DECIMAL_COMMA = r"^[-+]?((\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d+)?([eE][-+]?\d+)?|[Ii]nf)$"
_THOUSANDS_COMMA = r"^[-+]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?$"
_SPACED_THOUSANDS = r"^[-+]?[1-9]\d{0,2}([ '\x{2019}]\d{3})+([.,]\d+)?$"
_SPACES = str.maketrans("\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}", "   ")
_TRIAL = 64


def clean_text(cells: Cells) -> Cells:
    """Trim cells, compose their accents, and make the missing ones null."""
    cells = pc.utf8_trim(pc.utf8_trim_whitespace(cells), "\0")
    if pc.any(pc.starts_with(cells, '"')).as_py():  # Quotes that followed a space.
        cells = pc.replace_substring_regex(cells, r'^"([^"]*)"$', r"\1")
    if pc.any(pc.starts_with(cells, '="')).as_py():  # As exports keep Excel from dropping zeros.
        cells = pc.replace_substring_regex(cells, r'^="([^"]*)"$', r"\1")
    if not _all(pc.string_is_ascii(cells)):
        cells = _composed(cells)
    return _without(cells, pc.is_in(cells, pa.array(MISSING)))


def typed(cells: Cells) -> Cells | None:
    """Return the cells as integers, floats or flags, or None if some are none of these."""
    if cells.null_count == len(cells):
        return pa.nulls(len(cells))
    if (values := _cast(cells)) is not None:
        return values
    cells = clean_text(cells)
    if cells.null_count == len(cells):
        return pa.nulls(len(cells))
    lower = pc.ascii_lower(cells)
    if _all(pc.is_in(pc.drop_null(lower), pa.array(["true", "false"]))):
        return pc.equal(lower, "true")
    if _cast(number_text(_first(cells))) is None:  # Spare long columns of text the work below.
        return None
    numbers = number_text(cells)
    return pa.nulls(len(cells)) if numbers.null_count == len(cells) else _cast(numbers)


def is_missing(cell: str) -> bool:
    """Say whether a trimmed cell would be missing among numbers or times."""
    return cell in MISSING or cell.lower() in _MISSING_NUMBERS


def without_gaps(cells: Cells) -> Cells:
    """Make null the clean text that means "missing" among numbers or times."""
    return _without(cells, pc.is_in(pc.ascii_lower(cells), pa.array(_MISSING_NUMBERS)))


def number_text(cells: Cells) -> Cells:
    """Prepare clean text to be read as numbers."""
    cells = pc.replace_substring(without_gaps(cells), "\N{MINUS SIGN}", "-")
    if pc.any(spaced := pc.match_substring_regex(cells, _SPACED_THOUSANDS)).as_py():
        cells = pc.if_else(spaced, pc.replace_substring_regex(cells, r"[^-+.,\d]", ""), cells)
    return cells


def comma_readings(cells: Cells) -> dict[str, Cells]:
    """Read clean text as numbers in each way that fits: "decimal" or "thousands" commas."""
    readings = {}
    for meaning, pattern in (("decimal", _DECIMAL_COMMA), ("thousands", _THOUSANDS_COMMA)):
        if not _all(pc.match_substring_regex(number_text(_first(cells)), pattern)):
            continue
        text = number_text(cells)
        if not _all(pc.match_substring_regex(text, pattern)):
            continue
        if meaning == "decimal":
            text = pc.replace_substring(pc.replace_substring(text, ".", ""), ",", ".")
        else:
            text = pc.replace_substring(text, ",", "")
        if (values := _cast(text)) is not None:
            readings[meaning] = values
    return readings


def _cast(cells: Cells) -> Cells | None:
    for kind in (pa.int64(), pa.float64()):
        try:
            pc.cast(_first(cells), kind)  # A cast that fails is slow, so try a few cells first.
            return pc.cast(cells, kind)
        except pa.ArrowInvalid:
            continue
    return None


def _composed(cells: Cells) -> Cells:
    # Arrow's own utf8_normalize decomposes but does not compose.
    distinct = pc.drop_null(pc.unique(cells))
    composed = [
        unicodedata.normalize("NFC", text).translate(_SPACES) for text in distinct.to_pylist()
    ]
    return pc.take(pa.array(composed, cells.type), pc.index_in(cells, distinct))


def _first(cells: Cells) -> Cells:
    return pc.drop_null(cells)[:_TRIAL]


def _all(flags: Cells) -> bool:
    return bool(pc.all(flags, min_count=0).as_py())


def _without(cells: Cells, missing: Cells) -> Cells:
    return pc.if_else(missing, None, cells) if pc.any(missing).as_py() else cells
