"""A polycrystal in the plane, whose determinant is known, on a mesh and as ever finer images."""

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

grains = fe.polycrystal(2, size=5, grain_size=1, conductivity=[1, 9], seed=0)
cell = fe.supercell(grains, rtol=3e-3)
low, high = np.linalg.det(cell.bounds)
assert cell.guaranteed and low <= 9 <= high

counts, entries = [32, 64, 128, 256], []
for count in counts:
    centers = (np.indices((count, count)).reshape(2, -1).T + 0.5) * 5 / count
    labels = grains.labels(centers).reshape(count, count)
    image = fe.Grid.from_labels(labels, grains.conductivity, periodic=True)
    entries.append([bound[0, 0] for bound in fe.supercell(image, rtol=0.1).bounds])
assert np.allclose(entries[-1], cell.A[0, 0], rtol=0.01)

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
fe.plot.medium(grains, size=5, ax=left)
right.fill_between(counts, *np.transpose(entries), alpha=0.4, label="bounds for the image")
right.axhspan(*(bound[0, 0] for bound in cell.bounds), color="0.3", label="bounds for the grains")
right.set(xscale="log", xlabel="pixels along a side", ylabel="A along x")
right.set_xticks(counts, counts)
right.minorticks_off()
right.legend()
plt.savefig("polycrystal.png", dpi=120)
