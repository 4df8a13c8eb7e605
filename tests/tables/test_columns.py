import numpy as np
import pandas as pd
import pytest

from bayes_issa import BayesIssaError
from bayes_issa.data.tables.columns import as_flags, as_labels, as_numbers, find_column

FRAME = pd.DataFrame(columns=["X", "x", "Location.Long", "step_id_"])


def test_matching_ignores_case_and_punctuation_and_takes_the_best_candidate():
    assert find_column(FRAME, "x", None, ["lon", "location-long", "x"]) == "Location.Long"
    assert find_column(FRAME, "stratum", "Step ID", []) == "step_id_"
    assert find_column(FRAME, "x", "X", ["x"]) == "X"
    assert find_column(FRAME, "id", None, ["id"], required=False) is None


@pytest.mark.parametrize(
    ("given", "candidates", "message"),
    [
        (None, ["case_"], "No case column .* 'Location.Long'.* case="),
        ("step_idd", [], "case='step_idd' .* Did you mean 'step_id_'"),
        (None, ["x_"], "'X', 'x' could be the case column"),
        (3, [], "must be the name"),
    ],
)
def test_errors_name_the_role_and_the_columns(given, candidates, message):
    with pytest.raises(BayesIssaError, match=message):
        find_column(FRAME, "case", given, candidates)


def test_labels():
    labels = as_labels(pd.Series([7.0, 7, "007", " a ", 7.5, None, "", 2**60 + 1], dtype=object))
    assert labels.dtype == "str"
    assert labels.fillna("?").tolist() == ["7", "7", "007", "a", "7.5", "?", "?", str(2**60 + 1)]
    assert as_labels(pd.Series([7.0, np.nan], dtype="category")).fillna("?").tolist() == ["7", "?"]


def test_numbers_and_flags_refuse_what_they_cannot_read():
    np.testing.assert_array_equal(as_numbers(pd.Series([" 1.5", "NA", "+2"])), [1.5, np.nan, 2])
    with pytest.raises(BayesIssaError, match="data row 2 has '51 N'"):
        as_numbers(pd.Series(["1", "51 N"], name="lat"))
    assert as_flags(pd.Series(["T", "no", None, 1.0]), missing=False).tolist() == [1, 0, 0, 1]
    with pytest.raises(BayesIssaError, match="'maybe'"):
        as_flags(pd.Series(["maybe"]), missing=True)
