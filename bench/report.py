"""Markdown tables."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np


def table(title: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
    """Prints each row as it arrives, with floats to three significant digits."""

    def cell(value: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.3g}"

    print(f"\n{title}\n\n| {' | '.join(map(str, header))} |\n|{'---|' * len(header)}")
    for row in rows:
        print(f"| {' | '.join(map(cell, row))} |", flush=True)


def geometric_mean(values: Any) -> float:
    return float(np.exp(np.nanmean(np.log(values))))
