"""The enclosures of A1, A2 and A3: whether they hold, how wide they are, and what they cost."""

import numpy as np

import fem_embed as fe
from testbed.proved_estimates import hasty_enclosures
from testbed.support import LARGE, REFERENCE, holds_entries, reference_medium

from .measuring import Table, finish, timed

MOST_WIDTHS = {"A1": 10.0, "A2": 10.0, "A3": 3.0}  # in the median, over that of G's bounds
TOLERANCES = {2: (1e-1, 1e-3, 1e-6, 1e-9), 3: (1e-1, 1e-3, 1e-5)}
EARLY_STOPS = 1e-2, 1e-3, 1e-5

if __name__ == "__main__":
    table = Table(
        "case", "rtol", *MOST_WIDTHS, "time / homogenize", "closed after early stops", details=True
    )
    widths, costs, holds = ({2: [], 3: []} for _ in range(3))
    for name, case in REFERENCE.items():
        medium = reference_medium(name)
        for rtol in TOLERANCES[medium.dim][: 2 if name in LARGE else None]:
            result, solving = timed(fe.homogenize, medium, rtol=rtol)
            found, proving = timed(result.enclosures)
            gap = np.ptp(result.problem.G_bounds(result.A3), axis=0).max()
            widths[medium.dim].append([np.ptp(found[n], axis=0).max() / gap for n in MOST_WIDTHS])
            stops = EARLY_STOPS if rtol == 1e-1 else ()
            hasty = [hasty_enclosures(result, tolerance) for tolerance in stops]
            held = all(
                holds_entries(interval, case[n], case["uncertainty"])
                for each in (found, *hasty)
                for n, interval in each.items()
            )
            costs[medium.dim].append(proving / solving)
            holds[medium.dim].append(held and len(found) == 3)
            closed = f"{sum(map(len, hasty))} of {3 * len(hasty)}" if hasty else ""
            table.row(name, rtol, *widths[medium.dim][-1], proving / solving, closed, met=held)
    table = Table("dimension", "runs", "closed and holding", *MOST_WIDTHS, "time over `homogenize`")
    for dim, rows in widths.items():
        medians, cost = np.median(rows, axis=0), f"{min(costs[dim]):.1f} to {max(costs[dim]):.1f}"
        met = bool((medians <= [*MOST_WIDTHS.values()]).all())
        table.row(dim, len(rows), sum(holds[dim]), *medians, cost, met=met)
    finish()
