"""The exact posterior of one animal's model with a field, by Hamiltonian and Metropolis moves.

It takes only the knots' places from the package. The coefficients have flat priors.
"""

import numpy as np
from scipy import linalg, sparse, spatial, special


def sample(rows, knots, spacing, draws, seed):
    """``[draw, (food, sl_, log_sl_, cos_ta_, sd, range, knots...)]``, as adjustments."""
    rng, count = np.random.default_rng(seed), rows["step_id_"].nunique()
    away = abs(rows[["x2_", "y2_"]].to_numpy()[:, None] - knots) / spacing
    basis = np.maximum(1 - away, 0).prod(axis=2)
    terms = np.c_[rows["food"], rows["sl_"], np.log(rows["sl_"]), np.cos(rows["ta_"])]
    matrix, used = sparse.csr_array(np.c_[terms, basis]), rows["case_"].to_numpy()
    transposed = matrix.T.tocsr()
    links = 1.0 * np.isclose(spatial.distance.cdist(knots, knots), spacing)
    waves = 2 * np.cos(2 * np.pi * (np.arange(200) + 0.5) / 200)

    def root(logs):
        decay, inside = np.sqrt(8) / np.exp(logs[1]), links.sum(axis=1)
        variance = np.mean((decay**2 + 4 - waves - waves[:, None]) ** -2.0)
        plain = np.diag(decay**2 + inside + 0.7 * decay * (4 - inside)) - links
        return plain * np.sqrt(variance) / np.exp(logs[0])

    def hyper(logs):
        return logs[0] - np.exp(logs[0]) - (logs[1] - np.log(8)) ** 2 / 2

    def chances(x):
        return special.softmax((matrix @ x).reshape(count, -1), axis=1).ravel()

    def density(x, own):
        p, white = chances(x), own @ x[4:]
        slope = transposed @ (used - p) - np.r_[np.zeros(4), own @ white]
        return np.log(p[used]).sum() - white @ white / 2, slope

    def of_prior(logs, own, x):
        factor = linalg.cholesky(own)
        return hyper(logs) + 2 * np.log(factor.diagonal()).sum() - np.sum((own @ x[4:]) ** 2) / 2

    x, logs, kept = np.zeros(matrix.shape[1]), np.log([1.0, 8.0]), []
    own = root(logs)
    for draw in range(-draws // 10, draws):
        if draw in (-draws // 10, -draws // 20, 0):
            p, dense = chances(x), matrix.toarray().reshape(count, -1, len(x))
            centred = (dense - p.reshape(count, 1, -1) @ dense).reshape(-1, len(x))
            information = centred.T @ (p[:, None] * centred)
        mass = linalg.cho_factor(information + linalg.block_diag(np.zeros((4, 4)), own @ own))
        push = np.triu(mass[0]).T @ rng.normal(size=len(x))
        (height, slope), moved, size = density(x, own), x, rng.uniform(0.2, 0.35)
        before = height - push @ linalg.cho_solve(mass, push) / 2
        for _ in range(6):
            moved = moved + size * linalg.cho_solve(mass, push := push + size / 2 * slope)
            height, slope = density(moved, own)
            push = push + size / 2 * slope
        if np.log(rng.random()) < height - push @ linalg.cho_solve(mass, push) / 2 - before:
            x = moved
        # The sd and range move first with the knots held, and then with their whitened values.
        other = root(trial := logs + rng.normal(0, 0.3) + rng.normal(0, 0.04, 2))
        if np.log(rng.random()) < of_prior(trial, other, x) - of_prior(logs, own, x):
            logs, own = trial, other
        other = root(trial := logs + rng.normal(0, 0.2, 2))
        moved = np.r_[x[:4], np.linalg.solve(other, own @ x[4:])]
        gain = density(moved, other)[0] + hyper(trial) - density(x, own)[0] - hyper(logs)
        if np.log(rng.random()) < gain:
            x, logs, own = moved, trial, other
        kept.append(np.r_[x[:4], np.exp(logs) * [1, spacing], x[4:]])
    return np.array(kept[-draws:])
