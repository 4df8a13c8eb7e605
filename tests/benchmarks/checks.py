"""The checks' memory, speed and false alarms.

python -m tests.benchmarks.checks loo      # 100,000 strata and 4,000 draws
python -m tests.benchmarks.checks alarms   # how often each fires on a right model
"""

import sys
import time
import tracemalloc
from collections import Counter
from functools import partial

import arviz as az
import numpy as np

from bayes_issa.checks.control_sensitivity import control_sensitivity
from bayes_issa.checks.loo import loo
from bayes_issa.checks.prior_sensitivity import prior_sensitivity
from bayes_issa.checks.serial_dependence import serial_dependence
from tests.checks.quick import brute_log_likelihood, quick
from tests.fit.choices import choices

STUDIES = 37


def large_loo():
    table = choices([500])
    small = quick(table, method="ml", draws=4000)
    loo(small)  # compiles
    tree = az.from_dict({"log_likelihood": {"choice": brute_log_likelihood(small, table).T[None]}})
    start = time.process_time()
    az.loo(tree, reff=1.0)
    print(f"ArviZ, given the matrix: {(time.process_time() - start) / 500 * 1000:.2f} ms a stratum")

    fit = quick(choices([2500] * 40), method="ml", pooling="none", draws=4000)
    tracemalloc.start()
    start = time.process_time()
    result = loo(fit)
    print(
        f"{result.n_data_points:,} strata, {result.n_samples:,} draws: "
        f"{time.process_time() - start:.1f} s, {tracemalloc.get_traced_memory()[1] / 1e6:.0f} MB"
    )


def false_alarms():
    controls = partial(control_sensitivity, seed=1, progress=False)
    checks = {"loo": loo, "serial": serial_dependence, "priors": prior_sensitivity}
    alarms = Counter()
    for seed in range(STUDIES):
        sizes = np.random.default_rng(seed).integers(30, 200, 15)
        fit = quick(choices(sizes, seed=seed), draws=2000)
        for name, check in checks.items():
            alarms[name] += bool(check(fit).attrs["findings"])
        pooled = quick(choices(sizes, sd=0, seed=seed), method="ml", pooling="complete")
        alarms["drift"] += any("Halving" in text for text in controls(pooled).attrs["findings"])
        print(f"Of {seed + 1} studies: {dict(alarms)}", flush=True)


if __name__ == "__main__":
    {"loo": large_loo, "alarms": false_alarms}[sys.argv[1]]()
