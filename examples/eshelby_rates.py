"""The error in G against Eshelby's closed form falls as h² for P1 and h⁴ for P2."""

import numpy as np

import fem_embed as fe

A = np.array([[2.0, 0.5], [0.5, 1.0]])
exact = fe.analytic.eshelby_G(4.0, A)
sizes = [0.3, 0.15, 0.075]


def error(order: int, size: float) -> float:
    G = fe.EmbeddedProblem(fe.Uniform(4.0, dim=2), order=order, mesh_size=size).G(A)
    return np.abs(G - exact).max() / np.abs(exact).max()


ax = fe.plot.convergence(sizes, {f"P{p}": [error(p, h) for h in sizes] for p in (1, 2)})
ax.figure.savefig("eshelby_rates.png")
