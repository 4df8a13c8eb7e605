# TEMPORARY
from typing import Any

from bayes_issa.core import parallel
from bayes_issa.core.parallel import Executor, connected, require_executor  # noqa: F401


def map_on(executor: Any, function: Any, items: Any) -> Any:
    return parallel.map_on(function, items, executor)
