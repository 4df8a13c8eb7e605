"""The analyses that a model file can ask for beside its own: [ranking] and [rsa]."""

from functools import partial

from bayes_issa.cli.messages import say
from bayes_issa.cli.model_file.advice import naming_keys
from bayes_issa.cli.model_file.schema import ModelFile
from bayes_issa.cli.output.results import Result
from bayes_issa.core.folder import Writer
from bayes_issa.data.habitat.landscape import Landscape
from bayes_issa.data.strata.strata import Strata
from bayes_issa.data.tables.spreadsheet import write_csv
from bayes_issa.fit.companions.rank_step_lengths import rank_step_lengths
from bayes_issa.fit.companions.rsa import fit_rsa


def other_analyses(file: ModelFile, strata: Strata, land: Landscape) -> dict[str, Writer]:
    """Compute each table that was asked for, and give its writer by the name of its file."""
    tables = {}
    if file.ranking is not None:
        with naming_keys("ranking"):
            tables[Result.RANKING] = ranks = rank_step_lengths(strata, **file.ranking.given())
        say(f"Families of step length, best first: {', '.join(ranks['step_length'][:4])}")
    if file.rsa is not None:
        with naming_keys("rsa"):
            tables[Result.RSA] = fit_rsa(strata, land, **file.rsa.given())
    return {name: partial(write_csv, table) for name, table in tables.items()}
