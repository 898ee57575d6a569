"""What the reference path costs: `homogenize` at each order, against the library's own choice."""

import fem_embed as fe
from testbed.support import REFERENCE, distance, reference_medium

from .measuring import Table, finish, timed

RUNS = [
    ("three-discs", 1e-3, (1, 2)),
    ("three-discs", 1e-6, (2, 3)),
    ("sphere-pair", 2e-2, (1, 2)),
    ("sphere-pair", 1e-3, (2, 3)),
]

if __name__ == "__main__":
    table = Table(
        "case", "rtol", "order", "unknowns", "error bar", "true error", "seconds", "ratio"
    )
    fe.homogenize(reference_medium("three-discs"))  # starts the mesher
    for name, rtol, orders in RUNS:
        runs = [
            timed(fe.homogenize, reference_medium(name), rtol=rtol, order=k)
            for k in (None, *orders)
        ]
        for order, (result, seconds) in zip(("free", *orders), runs, strict=True):
            true = distance(result, REFERENCE[name])
            row = result.ndof, result.error, true, seconds, seconds / runs[0][1]
            table.row(name, rtol, order, *row, met=true <= result.error <= rtol)
    finish()
