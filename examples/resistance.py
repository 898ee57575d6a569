"""A good conductor behind an interface resistance helps, vanishes or hinders, by its size."""

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

conductivity, resistance, fraction = 10.0, 0.2, 0.3
invisible = resistance / (1 - 1 / conductivity)
radii = invisible * np.geomspace(0.1, 10, 7)
discs = [fe.Particles([[0, 0]], r, conductivity, resistance=resistance) for r in radii]
results = [fe.homogenize(d, r / fraction**0.5) for d, r in zip(discs, radii, strict=True)]
seen = [fe.analytic.kapitza_ball(conductivity, r, resistance) for r in radii]
exact = [fe.analytic.coated_ball(core, 1.0, fraction, dim=2) for core in seen]
assert all(r.a3_bounds[0] <= a <= r.a3_bounds[1] for r, a in zip(results, exact, strict=True))

three = fe.Particles(
    [[-0.4, 0.2], [0.35, 0.45], [0.3, -0.5]],
    invisible * np.array([2, 1, 0.5]),
    conductivity,
    resistance=resistance,
)
_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
fe.plot.corrector(fe.homogenize(three).problem.corrector(1.0), ax=left)
right.semilogx(radii / invisible, exact, color="grey", label="closed form")
right.plot(radii / invisible, [r.a3 for r in results], "o", label="a3")
right.set(xlabel="radius / that of the invisible disc", ylabel="conductivity")
right.legend()
plt.savefig("resistance.png", dpi=120)
