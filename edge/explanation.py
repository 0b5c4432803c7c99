"""Explains a high score: which features changed, their values and what was expected."""

import math
from typing import NamedTuple

import numpy as np

from judder.common.arrays import Array
from judder.edge.dsp.signals import Signals, digits_to_distinguish, format_value

MAX_CONTRIBUTORS = 3


class Contributor(NamedTuple):
    """One feature's share of a score, with its value and the value that was expected."""

    name: str
    share: float
    value: float
    expected: float


class Explanation(NamedTuple):
    """The features that contribute most to a score, and a sentence about the first."""

    channel: str | None
    top: list[Contributor]  # the largest share first
    text: str  # such as "az kurtosis is 7.9, expected about 0.1 at 1800 rpm"


def explain(signals: Signals, row: Array, contribution: Array, expected: Array) -> Explanation:
    """Explain one scored row from the model's `contribution` and `expected` outputs."""
    # An alarm waits for this, and plain Python is quicker than NumPy for one short row.
    weights = [min(weight, 1e38) if weight > 0 else 0.0 for weight in contribution.tolist()]
    total, names = sum(weights) or 1, signals.inputs
    largest_first = sorted(range(len(weights)), key=weights.__getitem__, reverse=True)
    top = [
        Contributor(names[i], weights[i] / total, row.item(i), _finite(expected.item(i)))
        for i in largest_first[:MAX_CONTRIBUTORS]
    ]
    first = top[0]
    words, unit = signals.describe(first.name)
    digits = digits_to_distinguish(first.value, first.expected, 6)
    text = (
        f"{words} is {format_value(first.value, digits)}{unit}, "
        f"expected about {format_value(first.expected, digits)}{unit}"
    )
    if signals.context and first.name not in signals.context:
        levels = zip(signals.context, row[signals.context_columns], strict=True)
        text += " at " + ", ".join(f"{format_value(level)} {name}" for name, level in levels)
    return Explanation(
        signals.channel_of(first.name), [first, *(c for c in top[1:] if c.share)], text
    )


def _finite(value: float) -> float:
    return value if math.isfinite(value) else float(np.nan_to_num(np.float32(value)))
