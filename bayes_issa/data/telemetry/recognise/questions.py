"""Gather all that a table leaves open, so that the user is asked once."""

from collections.abc import Callable
from typing import Any

from bayes_issa.core.errors import BayesIssaError


class Questions:
    """The errors of steps that do not depend on each other."""

    def __init__(self) -> None:
        self.asked: list[BayesIssaError] = []

    def attempt[Result](self, step: Callable[..., Result], *args: Any) -> Result | None:
        """The result of a step, or None if it raises a question."""
        try:
            return step(*args)
        except BayesIssaError as error:
            self.asked.append(error)
            return None

    def ask(self) -> None:
        """Raise the questions as one error, if there are any."""
        texts = list(dict.fromkeys(map(str, self.asked)))
        if len(texts) == 1:
            raise self.asked[0]
        if texts:
            listed = "".join(f"\n  {place}. {text}" for place, text in enumerate(texts, start=1))
            raise BayesIssaError(f"The table leaves {len(texts)} things open.{listed}")
