"""Simulation-based calibration of the default model, and the coverage of its intervals.

    python -m tests.benchmarks.calibration FOLDER [--studies 200]

Each study is added to a file in FOLDER as it ends, so a run that was stopped goes on from there.
See docs/method/calibration.md.
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import bayes_issa as bi
from bayes_issa.fit.inference.inference import Inference
from tests.checks import walked

FORMULA = "elev + cover"
# The population that walks, as the mean and sd of each parameter. The last two are logs.
POPULATION = pd.DataFrame(
    {
        "elev": (-0.004, 0.002),
        "cover[forest]": (0.7, 0.4),
        "cos_ta_": (0.5, 0.3),
        "log_sl_": (np.log(1.4), 0.2),
        "sl_": (-np.log(120), 0.3),
    },
    index=["mean", "sd"],
)
DRAWS, THIN = 396, 4  # which leaves 99 nearly independent draws, and so 100 ranks
RANKS = DRAWS // THIN + 1


def as_coefficients(parameters):
    """From the log shape and log rate to the coefficients of log_sl_ and sl_."""
    return parameters.assign(
        log_sl_=np.exp(parameters["log_sl_"]) - 1, sl_=-np.exp(parameters["sl_"])
    )


def walk_herd(land, animals, rng, **options):
    """Strata of animals with 30 to 150 steps, on both sides of the 50 for an own proposal."""
    own = rng.normal(*POPULATION.to_numpy(), (animals, POPULATION.shape[1]))
    own = pd.DataFrame(own, [f"a{number:02}" for number in range(animals)], POPULATION.columns)
    tracks = []
    for (animal, (elev, forest, kappa, log_shape, log_rate)), steps in zip(
        own.iterrows(), np.linspace(150, 30, animals).astype(int), strict=True
    ):
        log_weights = elev * (walked.ELEV - 1500) + forest * walked.FOREST
        kernel = np.exp(log_shape), np.exp(-log_rate), kappa
        tracks.append(walked.walk(animal, steps, rng, log_weights, *kernel))
    seed = int(rng.integers(2**31))
    return walked.strata_of(tracks, land, seed, **options), as_coefficients(own)


def coverage_study(land, animals, number, controls=20):
    """Walk a herd, fit it as a user would, and set each row of the summary against the truth."""
    rng = np.random.default_rng([1, animals, number])
    strata, own = walk_herd(land, animals, rng, controls=controls)
    fit = bi.Model(strata, FORMULA).fit(seed=number, progress=False, chains=1, draws=600)
    mean, sd = POPULATION.loc["mean"], POPULATION.loc["sd"].copy()
    logs = ["log_sl_", "sl_"]
    sd[logs] = stats.lognorm.std(sd[logs], scale=np.exp(mean[logs]))
    shared = {"population": as_coefficients(mean.to_frame().T).iloc[0], "sd": sd}
    table = fit.summary()
    truth = [
        own.loc[animal, term] if level == "animal" else shared[level][term]
        for level, animal, term in table[["level", "id", "term"]].to_numpy()
    ]
    rows = table[["level", "id", "term"]].assign(
        covered=(table["lower"] <= truth) & (truth <= table["upper"]),
        z=(table["mean"] - truth) / table["sd"],
    )
    return rows, fit.idata["sample_stats"]


def alarm_study(land, animals, number):
    """Which of the checks by simulation find fault with a model that is right."""
    strata, _ = walk_herd(land, animals, np.random.default_rng([3, animals, number]))
    fit = bi.Model(strata, FORMULA).fit(seed=number, progress=False, chains=1, draws=400)
    checks = bi.habitat_calibration, bi.predictive_check, bi.lineup
    rows = [(check.__name__, bool(check(fit, seed=number).attrs["findings"])) for check in checks]
    return pd.DataFrame(rows, columns=["check", "alarm"]), fit.idata["sample_stats"]


def normal_benchmark(ratio=0.65, studies=4000):
    """Animals' coverage and squared z under an exact posterior, with normal data and a fixed sd.

    `ratio` is the standard error of an animal with 90 steps, in sds between animals.
    """
    rng, sigma = np.random.default_rng(1), np.linspace(0.01, 3, 150)[:, None]
    variance, found = ratio**2 * 90 / np.linspace(150, 30, 30), []
    weights = 1 / (variance + sigma**2)
    total, pull = weights.sum(axis=1, keepdims=True), variance * weights
    own_variance = (1 - pull) * variance + pull**2 / total
    for truth in rng.normal(size=(studies, 30)):
        data = rng.normal(truth, variance**0.5)
        mu = weights @ data[:, None] / total
        terms = np.log(weights) - weights * (data - mu) ** 2
        chance = special.softmax((terms.sum(1) - (np.log(total) + (sigma / 2.5) ** 2)[:, 0]) / 2)
        own = pull * mu + (1 - pull) * data
        mean, below = chance @ own, chance @ special.ndtr((truth - own) / own_variance**0.5)
        z2 = (mean - truth) ** 2 / (chance @ (own_variance + own**2) - mean**2)
        found.append({"covered": np.mean(np.abs(below - 0.5) < 0.475), "z2": z2.mean()})
    return pd.DataFrame(found).agg(["mean", "sem"])


class PriorStudies:
    """Fixed strata, in which the used step is drawn anew from the prior and the likelihood.

    The priors are those of docs/method/model.md, and the choice is worked out here from the
    strata's table. Only each term's scale is taken from the package.
    """

    def __init__(self, land, animals):
        self.strata, _ = walk_herd(land, animals, np.random.default_rng([0, animals]), controls=10)
        self.model, table = bi.Model(self.strata, FORMULA), self.strata.to_frame()
        terms, shape = self.model.terms, (len(self.strata), -1)
        table["cover[forest]"] = table["cover"] == "forest"
        self.x = table[terms].to_numpy(float).reshape(*shape, len(terms))
        shapes, scales, kappas = (table[f"tentative_{n}_"] for n in ("shape", "scale", "kappa"))
        log_q = stats.gamma.logpdf(table["sl_"], shapes, scale=scales) + kappas * table["cos_ta_"]
        self.log_q = log_q.to_numpy().reshape(shape)
        self.animal = pd.factorize(table.loc[table["case_"], "id"])[0]
        self.scales = pd.Series(self.model.inference.design.scales, terms)
        self.scales[["log_sl_", "sl_"]] = 1
        self.priors = pd.DataFrame({"mean": 0.0, "sd": 2.5, "spread": 1.0}, index=terms)
        self.priors.loc["log_sl_"] = 0, 1.5, 0.5
        self.priors.loc["sl_"] = -np.log(table.loc[table["case_"], "sl_"].mean()), 2, 0.5

    def log_chances(self, theta):
        beta = as_coefficients(pd.DataFrame(theta, columns=self.scales.index) / self.scales)
        scores = np.einsum("srt,st->sr", self.x, beta.to_numpy()[self.animal]) - self.log_q
        return special.log_softmax(scores, axis=1)

    def study(self, number):
        """The rank of each true value among its draws."""
        rng = np.random.default_rng([2, len(self.model.animals), number])
        mu = rng.normal(self.priors["mean"], self.priors["sd"])
        sigma = np.abs(rng.normal(0, self.priors["spread"]))
        theta = rng.normal(mu, sigma, (len(self.model.animals), len(mu)))
        chosen = (self.log_chances(theta) + rng.gumbel(size=self.log_q.shape)).argmax(axis=1)

        order = np.arange(self.log_q.size).reshape(self.log_q.shape)
        every = np.arange(len(order))
        order[every, 0], order[every, chosen] = order[every, chosen], order[every, 0].copy()
        own = self.model.inference
        steps = own.strata.steps.iloc[order.ravel()].reset_index(drop=True)
        model = Inference(own.hierarchy, replace(own.strata, steps=steps), {})
        # The prior of the rate depends on the used steps, so it is held as it was drawn from.
        model.problem = replace(model.problem, priors=own.problem.priors)
        settings = {"draws": DRAWS, "tune": 150, "chains": 1, "target_accept": None}
        idata = model.sample("nuts", seed=number, progress=False, **settings)

        def draws(name):
            return idata["posterior"][name].to_numpy()[0, THIN - 1 :: THIN]

        parts = []
        for level, name, truth in (
            ("population", "mu", mu),
            ("sd", "sigma", sigma),
            ("animal", "theta", theta),
        ):
            ids = self.model.animals if level == "animal" else [None]
            rows = pd.MultiIndex.from_product([[level], ids, self.model.terms]).to_frame(
                index=False
            )
            parts.append(rows.assign(rank=(draws(name) < truth).sum(axis=0).ravel()))
        # Ranks of parameters alone would pass a sampler that ignored the data.
        fits = model.problem.log_likelihood_of_draws(np.vstack([[theta], draws("theta")])).sum(1)
        parts.append(pd.DataFrame([["likelihood", None, "all"]]).assign(rank=sum(fits < fits[0])))
        rows = pd.concat(parts).set_axis(["level", "id", "term", "rank"], axis=1)
        return rows, idata["sample_stats"]


def uniformity(ranks):
    """The p-value of the worst departure of the ranks' ECDF (Säilynoja et al. 2022)."""
    count, cuts = len(ranks), np.arange(1, RANKS) / RANKS
    null = np.random.default_rng(0).multinomial(count, np.full(RANKS, 1 / RANKS), 20_000)
    below = np.vstack([np.bincount(ranks, minlength=RANKS), null]).cumsum(axis=1)[:, :-1]
    law, counts = stats.binom(count, cuts), np.arange(count + 1)[:, None]
    worst = np.minimum(law.cdf(counts), law.sf(counts - 1))[below, np.arange(RANKS - 1)].min(axis=1)
    return np.mean(worst <= worst[0])


def with_errors(rows, by, columns):
    """Means with Monte Carlo errors. Rows of one study are dependent, so studies are the units."""
    studies = rows.groupby([*by, "study"])[columns].mean().groupby(by)
    return studies.mean().join(studies.sem().add_suffix("_mcse"))


def judge_ranks(rows):
    """By level: normal scores' mean and mean square, which should be 0 and 1, and the ECDF test."""
    scores = special.ndtri((np.arange(RANKS) + 0.5) / RANKS)
    score, ranks = (scores / scores.std())[rows["rank"]], rows["rank"]
    rows = rows.assign(score=score, square=score**2, in_90=ranks.between(5, RANKS - 6))
    # The test needs independent ranks, so each study gives one animal, in turn.
    turn = pd.factorize(rows["id"])[0] == rows["study"] % rows["id"].nunique()
    tests = rows[turn | rows["id"].isna()].groupby(["level", "term"])["rank"].agg(uniformity)
    table = with_errors(rows, ["level"], ["score", "square", "in_90"])
    least = tests.groupby("level").min()
    return table.assign(least_p=least, bonferroni_p=(least * len(tests)).clip(upper=1))


def run(path, study, studies):
    """Do the studies that the file does not have yet. Return all rows, and notes by study."""
    done = len(path.read_text().splitlines()) if path.exists() else 0
    for number in range(done, studies):
        began = time.process_time()
        rows, sampled = study(number)
        notes = {
            "seconds": time.process_time() - began,
            "careful": bool(sampled.attrs["target_accept"] > 0.9),
            "diverged": bool(sampled["diverging"].any()),
        }
        with path.open("a") as file:
            print(json.dumps({"notes": notes, "rows": rows.to_dict("list")}), file=file)
    saved = [json.loads(line) for line in path.read_text().splitlines()[:studies]]
    rows = pd.concat([pd.DataFrame(s["rows"]).assign(study=n) for n, s in enumerate(saved)])
    return rows.reset_index(drop=True), pd.DataFrame([s["notes"] for s in saved])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("--studies", type=int, default=200)
    parser.add_argument("--animals", type=int, nargs="+", default=[4, 30])
    parser.add_argument("--parts", nargs="+", choices=["ranks", "coverage", "alarms"])
    parser.add_argument("--controls", type=int, default=20, help="for coverage; use a new folder")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", bi.BayesIssaWarning)  # one short chain draws some
    land = walked.landscape(options.folder)
    for part in options.parts or ["coverage", "ranks"]:
        for animals in options.animals:
            study = partial(coverage_study, land, animals, controls=options.controls)
            study = PriorStudies(land, animals).study if part == "ranks" else study
            study = partial(alarm_study, land, animals) if part == "alarms" else study
            rows, notes = run(options.folder / f"{part}_{animals}.jsonl", study, options.studies)
            if part == "ranks":
                tables = [judge_ranks(rows)]
            elif part == "alarms":
                tables = [with_errors(rows, ["check"], ["alarm"])]
            else:
                rows, groups = rows.assign(z2=rows["z"] ** 2), (["level"], ["level", "term"])
                tables = [with_errors(rows, by, ["covered", "z", "z2"]) for by in groups]
            print(f"\n{part}, {animals} animals, {len(notes)} studies:", notes.sum().to_dict())
            print(*(table.round(3).to_string() for table in tables), sep="\n", flush=True)
    print("\nAn exact normal model of 30 animals:", normal_benchmark().round(3), sep="\n")


if __name__ == "__main__":
    main()
