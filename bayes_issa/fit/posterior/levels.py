"""The words of ``level=``, which are the same for maps, paths, log-RSS and movement."""

import re
from typing import Literal, NamedTuple, Self

import numpy as np
import pandas as pd

from bayes_issa.core.arrays import Bools
from bayes_issa.core.errors import BayesIssaError, quoted, suggestion
from bayes_issa.fit.posterior.study import Study
from bayes_issa.model.hierarchy.effects import Effect

type Use = Literal["map", "paths", "effects"]


class Level(NamedTuple):
    """Whom a word stands for, and what can be given for them."""

    whose: str
    uses: tuple[Use, ...] = ("map", "paths", "effects")


LEVELS = {
    "population": Level("the population as a whole"),
    "typical": Level("an animal with the population's coefficients"),
    "new": Level("a new, untracked animal of the population"),
    "tracked": Level("the tracked animals, on average", ("map",)),
    "group": Level("each group of a level", ("effects",)),
    "animal": Level("each tracked animal", ("paths", "effects")),
}
OF_POPULATION = ("population", "typical", "new")
_CONDITION = re.compile(r"(?:^|,)\s*([^,=]+?)\s*=\s*")


class Whom(NamedTuple):
    """A word or an id, and the groups that it is `within`: ``"new, herd=north, year=new"``."""

    word: str
    within: dict[str, str]

    @classmethod
    def of(cls, level: str, study: Study) -> Self:
        """Read a level. With no word, it is the population."""
        word, *parts = [level] if level in study.animals else _CONDITION.split(level)
        within = dict(zip(parts[::2], map(str.strip, parts[1::2]), strict=True))
        if len(within) < len(parts) / 2 or (word and "id" in within):
            raise BayesIssaError(f"level='{level}' names a level twice. Give each once.")
        if parts:
            word = within.pop("id", word.strip() or "population")
        return cls(word, within)

    def __str__(self) -> str:
        word = f"id={self.word}" if self.within and "=" in self.word else self.word
        return ", ".join([word, *filter(None, [self.groups])])

    @property
    def groups(self) -> str:
        """The groups alone, as they are written."""
        return ", ".join(f"{name}={value}" for name, value in self.within.items())

    def members(self, study: Study, animal: str | None = None) -> dict[str, str | None]:
        """The member of each effect that the groups and a tracked `animal` settle. None is new."""
        hierarchy, values = study.peopled, self.within | ({"id": animal} if animal else {})
        found: dict[str, str | None] = {}
        for known in values, _with_implied(values, study):
            settled = [e for e in hierarchy.effects[::-1] if known.keys() >= set(e.tier.columns)]
            for effect in settled:
                label = ":".join(known[name] for name in effect.tier.columns)
                found.setdefault(effect.by, label if label in effect.members else None)
            for effect in sorted(settled, key=lambda e: (found[e.by] is None, e.by == "id")):
                for above in hierarchy.above(effect):
                    own = found[effect.by]
                    found.setdefault(above.by, own and above.holder(effect, own))
        return found


def _values(effect: Effect, label: str) -> dict[str, str]:
    columns = effect.tier.columns
    return dict(zip(columns, label.rsplit(":", len(columns) - 1), strict=True))


def _with_implied(values: dict[str, str], study: Study) -> dict[str, str]:
    """Add those that always follow from one of them, as an animal's herd does for herd:year."""
    effects = sorted(study.hierarchy.effects, key=lambda effect: -len(effect.tier.columns))
    found, columns = dict(values), dict[str, pd.Series]()
    if len(effects[0].tier.columns) == 1:
        return found
    for effect in effects:
        columns.update(pd.DataFrame([_values(effect, own) for own in study.units[effect.by]]))
    units = pd.DataFrame(columns)
    for name in (name for name in values if name in units):
        if len(own := units[units[name] == values[name]]):
            follows = units.groupby(name).nunique().max() == 1
            found = {other: own[other].iloc[0] for other in follows.index[follows]} | found
    return found


def require_level(level: object, study: Study, use: Use) -> str:
    """The word or id, and its groups. In a fit of one animal with no population, it is all."""
    whom, animals = Whom.of(str(level), study), study.animals
    name, groups = whom.word, study.hierarchy.groups
    named = {effect.by: effect.name for effect in groups if effect.by not in LEVELS}
    named |= {effect.name: effect.name for effect in groups}
    named |= {"group": groups[0].name} if len(groups) == 1 else {}
    levels = LEVELS | dict.fromkeys(named, LEVELS["group"])
    lacking = {
        word: f"stands for {own.whose}, which {'one map' if use == 'map' else use} cannot show"
        for word, own in levels.items()
        if use not in own.uses
    }
    if "group" not in named:
        lacking["group"] = "needs a second level, such as (elev || herd/id)"
        lacking |= {"group": "could be any of several"} if groups else {}
    if not study.hierarchy.has_population:
        if name in OF_POPULATION and len(animals) == 1 and not whom.within:
            return animals[0]
        why = "pooling='none' fits unrelated animals"
        if study.own_hierarchy:
            why = "these draws are of your own model, of which only the animals' beta is known"
        lacking |= dict.fromkeys(OF_POPULATION, f"needs a population, but {why}")
    words = [word for word in levels if word not in lacking]
    if name in words or name in animals:
        _require_groups(whom, study, is_group=name in named and name not in animals)
        return str(whom._replace(word=name if name in animals else named.get(name, name)))
    one = f" For one group, write '{_example(study, groups[0])}'." if groups else ""
    if name not in lacking:
        raise BayesIssaError(
            f"level={level!r} is no level and no animal of the fit. "
            f"{suggestion(name, [*words, *animals])}{one}"
        )
    others = f"{quoted(words)} or " * bool(words)
    raise BayesIssaError(
        f"level='{name}' {lacking[name]}. Give {others}an animal's id: {quoted(animals, 5)}.{one}"
    )


def _require_groups(whom: Whom, study: Study, *, is_group: bool) -> None:
    groups = study.hierarchy.groups
    for name, value in whom.within.items():
        if not (own := [effect for effect in groups if name in effect.tier.columns]):
            known = {column for effect in groups for column in effect.tier.columns} - {"id"}
            fix = suggestion(name, sorted(known)) if known else f"Fit (elev || {name}) too."
            raise BayesIssaError(f"level= has '{name}', but no slopes vary by that. {fix}")
        if value != "new" and not _units_with(study, name, value).any():
            members = sorted(set(study.units[own[0].by]))
            raise BayesIssaError(
                f"level= has {name}={value}, but the fit knows only {quoted(members, 12)}. "
                f"For one that it has not seen, write {name}=new."
            )
        animal = {} if whom.word in OF_POPULATION else {"id": study.animals[0]}
        given = _with_implied(whom.within | animal, study).keys()
        if is_group or not any(given >= set(effect.tier.columns) for effect in own):
            raise BayesIssaError(
                f"level='{whom}' does not say which group of '{own[0].by}' it is in. Write "
                f"'{_example(study, own[0])}'."
            )


def _example(study: Study, effect: Effect) -> str:
    """The level of an effect's first member."""
    values = _values(effect, study.units[effect.by][0])
    whom = Whom(values.pop("id", ""), values)
    return str(whom) if whom.word else whom.groups


def _units_with(study: Study, name: str, value: str) -> Bools:
    effects = (effect for effect in study.hierarchy.groups if name in effect.tier.columns)
    effect = min(effects, key=lambda each: len(each.tier.columns))
    pattern = ":".join(re.escape(value) if own == name else ".*" for own in effect.tier.columns)
    return np.array([bool(re.fullmatch(pattern, label)) for label in study.units[effect.by]])


def word_of(level: str, study: Study) -> str:
    """A level's word or id, without its groups."""
    return Whom.of(level, study).word


def animals_of(level: str, study: Study) -> list[str]:
    """The tracked animals that a level is of, or is learnt from: those seen in its groups."""
    word, within = Whom.of(level, study)
    if word in study.animals and word not in OF_POPULATION:
        return [word]
    if not within:
        return study.animals
    ids, holding = np.array(study.units["id"]), ":".join(study.hierarchy.animals.tier.above)
    kept = np.ones(len(ids), bool)
    # A herd that was not tracked in some year still has its own animals.
    for name in sorted(within, key=lambda name: name not in holding.split(":")):
        narrowed = kept & _units_with(study, name, within[name])
        kept = narrowed if narrowed.any() else kept
    return list(dict.fromkeys(ids[kept].tolist()))


def whose(level: str, study: Study) -> str:
    """Whom a level stands for, in a sentence."""
    word, within = Whom.of(level, study)
    is_id = word in study.animals and word not in OF_POPULATION
    groups = (
        f"{name} {own}" if _units_with(study, name, own).any() else f"a new {name}"
        for name, own in within.items()
    )
    who = f"the animal '{word}'" if is_id else LEVELS[word].whose
    return f"{who}, in {' and '.join(groups)}" if within else who
