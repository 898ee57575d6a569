"""Enclosures from poor solves and poor anchors, for the tests and the benchmarks."""

import numpy as np

from fem_embed.bounds.proofs import fixed_point_near, maximiser_near
from fem_embed.bounds.slopes import expansion_at
from fem_embed.fem.embedded_system import EmbeddedSystem

from .support import tensor


def hasty_expansion(problem, A, tolerance, isotropic=False):
    """On the problem's mesh, from new solves that stop at `tolerance`, and with few harmonics."""
    domain = problem._domain
    system = EmbeddedSystem(domain.mesh, domain.sample, tolerance)
    system.solve(A, tolerance)
    return expansion_at(system, domain, A, isotropic, tolerance)


def hasty_enclosures(result, tolerance, offset=0.0, seed=0):
    """Those that close, around estimates that are off by up to `offset`."""
    dim, problem = len(result.A1), result.problem
    shift = offset * result.a3 * tensor(np.random.default_rng(seed).uniform(-1, 1, dim), seed)
    shift = (shift + shift.T) / 2
    A1, A2 = maximiser_near(hasty_expansion(problem, result.A1 + shift, tolerance), problem.bounds)
    A3 = fixed_point_near(hasty_expansion(problem, result.A3 + shift, tolerance))
    found = {"A1": A1, "A2": A2, "A3": A3}
    return {name: each for name, each in found.items() if not isinstance(each, str)}


def central_slope(G, A, change, step=1e-3):
    """Good to about 1e-11 for a change no larger than A."""
    values = [G(A + k * step * change) for k in (-2, -1, 1, 2)]
    return np.tensordot([1, -8, 8, -1], values, 1) / (12 * step)
