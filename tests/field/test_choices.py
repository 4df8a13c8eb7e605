import numpy as np
from scipy import sparse, special

from bayes_issa.model.field.choices import Choices


def test_information_in_parts_is_the_sum_of_each_stratums_covariance(monkeypatch):
    monkeypatch.setattr("bayes_issa.model.field.choices._ROWS_A_PART", 30)
    rng = np.random.default_rng(1)
    sizes, x = rng.integers(2, 9, 25), rng.normal(size=6)
    rows = rng.normal(size=(sizes.sum(), 6)) * (rng.random((sizes.sum(), 6)) < 0.5)
    offset, expected = rng.normal(size=len(rows)), 0
    for own in np.split(np.arange(len(rows)), sizes.cumsum()[:-1]):
        chances = special.softmax(rows[own] @ x + offset[own])
        expected += np.cov(rows[own].T, aweights=chances, ddof=0)
    found = Choices(sparse.csr_array(rows), offset, sizes).information(x)
    np.testing.assert_allclose(found.toarray(), expected, atol=1e-12)
