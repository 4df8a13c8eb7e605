"""``bayes-issa experiment``. The parser imports this file, so all that is heavy waits."""

import argparse
from importlib import import_module
from pathlib import Path

from bayes_issa.cli.messages import say
from bayes_issa.core.errors import require_count

# For each subpackage of `experiments`: its purpose, its full size, and what a replicate is.
_EXPERIMENTS = {
    "paper": (
        "rerun the simulation study of Avgar et al. (2016), Appendix S5",
        1000,
        "tracks for each autocorrelation range",
    ),
    "estimability": (
        "rerun their study of identifiability and sample size, Appendix S6",
        1000,
        "segments of each length from each track",
    ),
    "pooling": (
        "compare complete pooling, the two-stage average and the hierarchy",
        100,
        "simulated studies of each design",
    ),
}


def add_experiments(parser: argparse.ArgumentParser) -> None:
    """Give the command its experiments and their options."""
    experiments = parser.add_subparsers(dest="experiment", required=True)
    for name, (purpose, replicates, meaning) in _EXPERIMENTS.items():
        each = experiments.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)
        each.add_argument(
            "--replicates",
            type=int,
            default=replicates,
            metavar="N",
            help=f"{meaning} (default: %(default)s)",
        )
        each.add_argument(
            "--seed", type=int, default=1, metavar="S", help="of all draws (default: %(default)s)"
        )
        each.add_argument(
            "--out",
            type=Path,
            required=True,
            metavar="DIR",
            help="where to write; a run that is there is resumed or extended",
        )
        each.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="do the replicates on this Dask scheduler (default: the local cores)",
        )


def experiment(name: str, out: Path, replicates: int, seed: int, scheduler: str | None) -> None:
    """Run an experiment, and print its main table."""
    require_count("--replicates", replicates)
    require_count("--seed", seed, least=0)
    from bayes_issa.core.parallel import connected
    from bayes_issa.experiments.runner import recorded_seconds

    study = import_module(f"bayes_issa.experiments.{name}.study")
    try:
        with connected(scheduler) as executor:
            table = study.run_study(out, replicates=replicates, seed=seed, executor=executor)
    except KeyboardInterrupt:
        say("The same command will go on from the replicates that are finished.")
        raise
    print(table.to_string(index=False, float_format="{:.4g}".format))
    wall, cpu = recorded_seconds(out)
    say(f"The results are in '{out}'. All work there took {wall:,.0f} s, and {cpu:,.0f} s of CPU.")
