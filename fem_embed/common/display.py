"""What the user sees: text tables, the progress bar and Matplotlib axes."""

from collections.abc import Iterable, Sequence
from threading import RLock
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from . import Array


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    # Line breaks and control characters in a user's text must not forge rows.
    lines = [
        ["".join(c if c.isprintable() else " " for c in str(cell)) for cell in row]
        for row in [header, *rows]
    ]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def matrix_block(name: str, matrix: Array | float, digits: int = 8) -> str:
    """A labelled matrix, all entries to the same absolute precision."""
    values = np.atleast_2d(matrix)
    largest = float(np.abs(values).max())
    exponent = int(np.floor(np.log10(largest))) if 0 < largest < np.inf else 0
    if abs(exponent) > 3:
        rows = [[f"{x:{digits + 7}.{digits - 1}e}" for x in row] for row in values]
    else:
        decimals = digits - 1 - exponent
        rows = [[f"{x:z{digits + 7}.{decimals}f}" for x in row] for row in values]
    return "\n".join(f"{'' if i else name:<3}{''.join(row)}" for i, row in enumerate(rows))


class ProgressBar(tqdm):
    """tqdm's own lock is one between processes, for which Python 3.14 starts a helper."""

    def show(self, error: float, goal: float, **others: object) -> None:
        reached = f"{error:.1e}" if error < np.inf else "unknown"
        self.set_postfix({"error": reached, "goal": f"{goal:g}"} | others)


ProgressBar.set_lock(RLock())


def require_matplotlib() -> None:
    try:
        import matplotlib  # noqa: F401
    except ImportError:
        raise ImportError("pictures need Matplotlib. Run: pip install 'fem_embed[plot]'") from None


def axes_or_new(ax: Any) -> Any:
    if ax is not None:
        return ax
    require_matplotlib()
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]
