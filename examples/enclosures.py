"""Proved enclosures of A1, A2 and A3, which are about as narrow as the bounds on G."""

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

medium = fe.Particles([[0.3, 0.1], [-0.4, 0.3], [-0.1, -0.5]], 0.28, [10.0, 0.1, 4.0])
series = fe.SpectralProblem(medium, degree=30)
exact = fe.effective_matrices(series.G, 2, series.bounds, rtol=1e-10)

gaps, widths = [], {"A1": [], "A2": [], "A3": []}
for rtol in (1e-4, 1e-5, 1e-6, 1e-7):
    result = fe.homogenize(medium, rtol=rtol)
    lower, upper = result.problem.G_bounds(result.A3)
    gaps.append((upper - lower).max())
    for name, (low, high) in result.enclosures().items():
        assert (low <= getattr(exact, name)).all() and (getattr(exact, name) <= high).all()
        widths[name].append((high - low).max())
assert (np.array([*widths.values()]) < 10 * np.array(gaps)).all()

_, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")
ax.loglog(gaps, gaps, color="black", linewidth=0.8, label="G")
for (name, found), marker in zip(widths.items(), "o+x", strict=True):
    ax.loglog(gaps, found, marker, label=name)
ax.set(xlabel="width of the bounds on G", ylabel="width of the enclosure")
ax.legend()
plt.savefig("enclosures.png", dpi=120)
