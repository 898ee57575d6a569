"""The flux through a square array of discs, and its estimates as the window grows."""

import matplotlib.pyplot as plt

import fem_embed as fe

medium = fe.lattice("square", fraction=0.4, conductivity=10.0)
window = fe.homogenize(medium, 2.2)
study = fe.sweep(medium, [2, 2.5, 3, 4, 6], exterior=1.0, rtol=1e-4)
distances = {
    name: abs(study.values[name][:, 0, 0] / fe.analytic.SQUARE_ARRAY - 1)
    for name in ("A1", "A2", "A3", "filtered")
}
assert distances["A3"][-1] < 5e-3 and distances["filtered"][-2] < 1e-4

_, (left, middle, right) = plt.subplots(1, 3, figsize=(14, 4.2), layout="constrained")
fe.plot.flux(window.problem.corrector(window.A3), ax=left)
fe.plot.estimates(study, bulk=fe.analytic.SQUARE_ARRAY, ax=middle)
for (name, each), style in zip(distances.items(), ("C0^-", "C1v-", "C2o-", "C4D-"), strict=True):
    right.semilogy(study.radii, each, style, markersize=4, label=name)
right.set(xlabel="window radius", ylabel="relative distance to the bulk value")
right.legend()
plt.savefig("square_array.png", dpi=110)
