"""What a report says of behavioural states, and the parts that it has once for each."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from bayes_issa.fit.fit import Fit
from bayes_issa.fit.posterior.posterior import Posterior
from bayes_issa.fit.posterior.states.views import ByState, chosen_state
from bayes_issa.model.design.design import Design
from bayes_issa.model.design.states import States
from bayes_issa.report.effect_sizes import significant
from bayes_issa.report.parts import Part, attempt, pictured
from bayes_issa.report.plots.states import states, time_budget
from bayes_issa.report.tables import estimate_table

_LIMITS = ["mean", "lower", "upper"]


def state_numbers(design: Design) -> list[int | None]:
    """As users count them. A model without states has just None."""
    return [*range(1, States(design).count + 1)] if design.has_states else [None]


def of_each_state(
    title: str, make: Callable[[Posterior], Part], posterior: Posterior
) -> list[Part]:
    """A part for each state, whose sentences name it, or the one part of a fit without states."""
    parts = []
    for state in state_numbers(posterior.design):
        part = attempt(titled(title, state), partial(make, chosen_state(posterior, state)))
        said = (_in_state(sentence, state, posterior.animals) for sentence in part.sentences)
        parts.append(replace(part, sentences=tuple(said)))
    return parts


def _in_state(sentence: str, state: int | None, animals: list[str]) -> str:
    is_named = sentence.startswith(tuple(f"{name}{end}" for name in animals for end in " ,"))
    is_named &= not sentence.startswith("A step")
    first = sentence[0] if is_named else sentence[0].lower()
    return f"In state {state}, {first}{sentence[1:]}" if state else sentence


def titled(title: str, state: int | None) -> str:
    """With the state, if there is one."""
    return f"{title}: state {state}" if state else title


def state_parts(fit: Fit) -> list[Part]:
    """Nothing without states. The sentences of the first part are among the main results."""
    if not fit.posterior.design.has_states:
        return []
    return [
        attempt("Time in each state", lambda: _budget(fit)),
        pictured(
            "States over the day",
            lambda: time_budget(fit),
            "The share of the fitted steps in each state, at each time of day.",
        ),
        pictured(
            "States along the tracks",
            lambda: states(fit),
            "Each step has the colour of its state in the likeliest sequence.",
        ),
        attempt("Switches", lambda: _switches(fit)),
    ]


def _budget(fit: Fit) -> Part:
    shares, bouts = fit.time_budget(), fit.bouts()
    unit = "hours" if (bouts["parameter"] == "hours").any() else "steps"
    lengths = bouts[bouts["parameter"] == unit][_LIMITS].map(significant).to_numpy()
    sentences = [
        f"State {state} took {share[0]:.0%} of the steps ({share[1]:.0%} to {share[2]:.0%}), in "
        f"bouts of {bout[0]} {unit} ({bout[1]} to {bout[2]})."
        for state, share, bout in zip(shares["state"], shares[_LIMITS].values, lengths, strict=True)
    ]
    note = (
        "States are numbered by the length of their steps. They are kinds of movement, so whether "
        "one is rest or feeding is for you to judge."
    )
    return Part(sentences=tuple(sentences), notes=(note,))


def _switches(fit: Fit) -> Part:
    rows = fit.transitions()
    causes = [variable.name for variable in ByState(fit.posterior).layout.switches.variables]
    how = f" It changes with {', '.join(causes)}, and is counted over the fitted steps." * bool(
        causes
    )
    return Part(
        sentences=(f"The chance that a step in one state is followed by one in another.{how}",),
        table=estimate_table(rows.assign(term="state " + rows["to"].astype(str)), "next step"),
        notes=("Among the coefficients, to_2 is the log odds of a switch to state 2.",),
    )
