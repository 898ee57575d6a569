"""The estimates of a cubic array of spheres, as the window grows to 50,000 of them."""

import sys

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

radii = np.geomspace(2.9, 23.4, 13)  # in lattice spacings; all take half an hour
radii = radii if "--full" in sys.argv else radii[:5]
medium = fe.lattice("cubic", fraction=4 / 3 * np.pi * 0.4**3, conductivity=10.0)
study = fe.sweep(medium, radii, method="spectral", cut="grow", isotropic=True, rtol=2e-3)
counts = np.array([result.history[-1].cells for result in study.results])
print(study)

_, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
fe.plot.estimates(study, bulk=fe.analytic.CUBIC_ARRAY, ax=left)
for name, marker in ("A1", "^"), ("A2", "v"), ("A3", "o"):
    distances = np.abs(study.values[name][:, 0, 0] / fe.analytic.CUBIC_ARRAY - 1)
    assert (distances < 0.15 / radii).all()
    rate, height = np.polyfit(np.log(radii[2:]), np.log(distances[2:]), 1)  # from radius 4 on
    (dots,) = right.loglog(counts, distances, marker, label=f"{name}: radius to the {rate:.2f}")
    right.loglog(
        counts[2:], np.exp(height) * radii[2:] ** rate, color=dots.get_color(), linewidth=1
    )
distances = np.abs(study.values["filtered"][:, 0, 0] / fe.analytic.CUBIC_ARRAY - 1)
assert (distances[3:] < 2e-4).all()
right.loglog(counts, distances, "C3s", label="filtered")
right.loglog(counts, study.error, "k:", label="error bar of A1, A2 and A3")
right.set(xlabel="spheres in the window", ylabel="relative distance to 1.7645")
right.legend()
plt.savefig("cubic_array.png", dpi=150)
