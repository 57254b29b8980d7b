"""Telling when scikit-learn wants classes from ``predict``.

For a yes/no response ``predict`` gives the probability, and programs rely on that. But a scorer
such as ``accuracy`` calls it for classes, and scikit-learn has no way to say so. The only sign is
the scorer itself, further up the call stack.
"""

from __future__ import annotations

import inspect
from typing import Any


def _compares_classes(scorer: Any) -> bool:
    metric = getattr(scorer, "_score_func", None)
    return getattr(metric, "__module__", "") == "sklearn.metrics._classification"


def scorer_wants_classes() -> bool:
    """Whether every scorer that will be handed this call's result compares classes."""
    frame, scorers = inspect.currentframe(), []
    while frame is not None:
        if frame.f_globals.get("__name__") == "sklearn.metrics._scorer":
            caller = frame.f_locals.get("self")
            # Several scorers share one call of predict.
            scorers += [*getattr(caller, "_scorers", {"": caller}).values()]
        frame = frame.f_back
    asking = [s for s in scorers if getattr(s, "_response_method", None) == "predict"]
    return bool(asking) and all(map(_compares_classes, asking))
