"""An answer at any moment: ten digits are asked for, and the time limit decides how many come."""

import warnings

import matplotlib.pyplot as plt

import fem_embed as fe

warnings.simplefilter("ignore", fe.AccuracyWarning)  # each run says that it has missed rtol
board = fe.Grid([[1.0, 9.0], [9.0, 1.0]], periodic=True)  # conducts √(1 · 9)
limits = 0.02, 0.08, 0.3, 1.2
results = [fe.supercell(board, rtol=1e-10, max_seconds=seconds) for seconds in limits]
errors = [abs(r.A[0, 0] / 3 - 1) for r in results]
assert all(error <= r.error for error, r in zip(errors, results, strict=True))

_, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
ax.loglog(limits, [r.error for r in results], "o-", label="error bar")
ax.loglog(limits, errors, "s--", label="true error")
ax.set(xlabel="max_seconds", ylabel="relative error")
ax.legend()
plt.savefig("time_limit.png", dpi=120)
