"""The exact G of an ellipse lies between two bounds, which close in as the mesh gets finer."""

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

axes = [0.6, 0.3]
medium, exact = fe.Particles([[0.1, 0]], [axes], 20.0), fe.analytic.inclusion_G(20.0, 1.0, axes)
_, ax = plt.subplots(figsize=(6.4, 4.4), layout="constrained")

for order in (1, 2, 3):
    problems = [fe.EmbeddedProblem(medium, order=order, mesh_size=h) for h in (0.3, 0.1, 0.05)]
    lower, upper = np.transpose([problem.G_bounds(1.0) for problem in problems], (1, 0, 2, 3))
    assert all(problem.guaranteed for problem in problems)
    assert np.linalg.eigvalsh([exact - lower, upper - exact]).min() >= 0
    below, above = (bound[:, 0, 0] - exact[0, 0] for bound in (lower, upper))
    ax.fill_between([p.ndof for p in problems], below, above, alpha=0.5, label=f"order {order}")

ax.axhline(0, color="black", linewidth=0.8)
ax.set_yscale("symlog", linthresh=1e-8)
ax.set(xscale="log", xlabel="unknowns", ylabel="bounds on G₁₁, less its exact value")
ax.legend()
plt.savefig("bounds.png", dpi=120)
