"""Which animal each row belongs to."""

import re

import pandas as pd

from bayes_issa.core.errors import BayesIssaError, quoted
from bayes_issa.core.findings import FindingKind, warn
from bayes_issa.data.tables.columns import (
    as_labels,
    column_key,
    columns_named,
    look_alikes,
    warn_of_look_alikes,
)

ONLY_ANIMAL = "animal"  # the id of a table that has no id column
BY_FILE = "file"  # as id=, it names each table's animal after its file

_MOVEBANK = ("individual-local-identifier", "tag-local-identifier")
_ANIMAL = (
    *("id", "animal_id", "individual_id", "animal", "individual", "animal_name"),
    *("individual_name", "indiv", "indiv_id", "ind_id", "id_animal"),
    *("ind_ident", "individu_1", "individu_2", "individual_1", "individual_2", "individual_local"),
)
DEVICE_WORDS = ("collar", "tag", "device", "ptt")
COLLARS = (
    *("tag-local-identifier", *(f"{word}_id" for word in DEVICE_WORDS), "collar", "tag"),
    *("device_name", "track_id", "tag_local", "tag_ident", "ctn", "collar_serial_number"),
)
_TIERS = [
    [column_key(name) for name in names]
    for names in (
        *(_MOVEBANK[:1], _ANIMAL, COLLARS),
        *(("deploy_id", "deployment_id"), ("ptt", "collar_code")),
    )
]
# As a spreadsheet shows a long number, and as it saves that again in full.
_ROUNDED = re.compile(r"(?i)\d(?:[.,]\d{1,7})?E\+(?:1[1-9]|[2-9]\d)|[1-9]\d{5}0{6,}")
_LEAST_TRACK = 4  # fixes

ID_IN_SEVERAL_STUDIES = FindingKind(
    "id-in-several-studies",
    "caution",
    "data",
    "Several studies have an animal {animals}. They are taken as different animals, such as "
    "'{example}'.",
    "If they are the same, give [tracks]id='individual-local-identifier'.",
)


def could_be_id(name: str) -> bool:
    """Say whether a column is one that `find_id_column` may choose."""
    return any(column_key(name) in tier for tier in _TIERS)


def names_collars(name: str) -> bool:
    """Say whether a column is known as one of devices, which animals may share or change."""
    return any(column_key(name) in tier for tier in _TIERS[2:])


def find_id_column(frame: pd.DataFrame) -> str | None:
    """Recognise the column of animals or, failing that, of collars."""
    for tier in _TIERS:
        found = [name for key in tier for name in frame.columns if column_key(name) == key]
        found = [name for name in found if frame[name].notna().any()]
        found = [name for name in found if not _is_species(frame[name])]
        # A column with a new value on every row numbers the fixes.
        found = [name for name in found if not frame[name].is_unique] or found
        if not found:
            continue
        groups = {pd.factorize(frame[name])[0].tobytes() for name in found}
        if len(groups) > 1:
            raise BayesIssaError(
                f"The columns {quoted(found)} could each name the animal, but they group the "
                f"rows differently. Choose one with id='{found[0]}'."
            )
        if len(frame) >= 10 and frame[found[0]].is_unique:
            raise BayesIssaError(
                f"Column '{found[0]}' has a different value on every row, so it does not name "
                f"animals. Name the column that does with id='...', or give id='{BY_FILE}' if "
                "the file is of one animal."
            )
        return found[0]
    return None


def refuse_rounded_ids(ids: pd.Series) -> None:
    """Long serial numbers differ in their last digits, which are those that a spreadsheet drops."""
    if rounded := [label for label in ids.dropna().unique() if _ROUNDED.fullmatch(label)]:
        raise BayesIssaError(
            f"A spreadsheet has rounded the ids in '{ids.name}' to {quoted(rounded, most=4)}, "
            "which gives different animals one id. Read the original file, name another column "
            f"with id='...', or give id='{BY_FILE}' if the file is of one animal."
        )


def refuse_name_na(fixes: pd.DataFrame, others: pd.DataFrame, column: str) -> None:
    """Ask what a text file means by NA in its column of animals."""
    if (nameless := _nameless(fixes, others)).any():
        raise BayesIssaError(
            f"{nameless.sum():,} fixes have NA or the like in '{column}'. If that is an animal's "
            "name, give it another, such as NA_. If it stands for no animal, remove those rows "
            "or empty those cells."
        )


def refuse_nameless_track(fixes: pd.DataFrame, others: pd.DataFrame, column: str) -> None:
    """Tell a whole animal that has no id from gaps in the column, which are few and irregular."""
    if not (nameless := _nameless(fixes, others)).any():
        return
    ordered = fixes.sort_values("t_")
    gaps = ordered.groupby("id", dropna=False)["t_"].diff()
    own = gaps[nameless].dropna()
    is_regular = ((own - own.median()).abs() < own.median() / 10).mean() > 0.5
    if is_regular or not own.median() > 2 * gaps[~nameless].median():
        raise BayesIssaError(
            f"{nameless.sum():,} fixes that form a track have no animal in '{column}'. If they "
            f"are an animal's, fill in its name. To leave them out, give id='{column}'."
        )


def studies_of(frame: pd.DataFrame, id_column: str | None) -> pd.Series | None:
    """Each row's study, if the ids are Movebank's, which are distinct only within a study."""
    names = columns_named(frame, ["study-name", "study-id"])
    is_movebank = id_column in columns_named(frame, _MOVEBANK)
    return as_labels(frame[names[0]]) if names and is_movebank else None


def apart_by_study(fixes: pd.DataFrame) -> pd.Series:
    """Add the study to each id that several have, unless they hold some of the same fixes."""
    ids = fixes["id"]
    counts = fixes.groupby("id")["study"].nunique()
    rows = fixes[ids.isin(counts.index[counts > 1]) & fixes["study"].notna()]
    distinct = rows[["id", "t_", "x_", "y_", "study"]].dropna().drop_duplicates()
    copied = distinct["id"][distinct.duplicated(["id", "t_", "x_", "y_"])]
    rows = rows[~rows["id"].isin(copied)]
    if rows.empty:
        return ids
    names = rows["id"] + " (" + rows["study"] + ")"
    warn(ID_IN_SEVERAL_STUDIES(animals=quoted(rows["id"].unique(), most=4), example=names.iloc[0]))
    return names.reindex(ids.index).fillna(ids)


def check_spellings(fixes: pd.DataFrame, column: str | None, *, zeros: bool) -> None:
    """Ask of ids in a recognised `column` that are nearly alike, if one follows the other."""
    labels = fixes["id"].unique()
    for alike in look_alikes(labels, zeros=zeros) if column else []:
        spans = fixes[fixes["id"].isin(alike)].groupby("id")["t_"].agg(["min", "max"])
        if spans["min"].max() >= spans["max"].min():
            raise BayesIssaError(
                f"The ids {quoted(alike)} are nearly alike, and one's fixes follow the other's. "
                f"If they are one animal, spell them in one way. If not, give id='{column}'."
            )
    warn_of_look_alikes(labels, "animals", zeros=zeros)


def _nameless(fixes: pd.DataFrame, others: pd.DataFrame) -> pd.Series:
    """The fixes with no id, unless they are few, or of a collar before or after it was worn."""
    rows = fixes["id"].isna()
    collars = (others[name] for name in others.columns if names_collars(name))
    is_unworn = any(collar[rows].dropna().isin(collar[~rows].unique()).any() for collar in collars)
    return rows & (rows.sum() >= _LEAST_TRACK and not is_unworn)


def _is_species(column: pd.Series) -> bool:
    """In a dBase file, Movebank's individual-taxon-canonical-name is cut to "individual"."""
    if not re.fullmatch(r"individual\d?|individu\d", column_key(column.name)):
        return False
    names = column.dropna().unique()
    return len(names) <= 3 and all(re.fullmatch(r"[A-Z][a-z]+( [a-z]{3,})+", n) for n in names)
