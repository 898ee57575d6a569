"""Random short fibres in the plane, in any direction and aligned."""

import matplotlib.pyplot as plt
import numpy as np

import fem_embed as fe

options = {"size": [40, 40], "radius": 0.8, "length": 12, "fraction": 0.2, "conductivity": 50.0}
_, axes = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
for ax, orientation in zip(axes, ["isotropic", "aligned"], strict=True):
    fibres = fe.random_fibres(**options, orientation=orientation, gap=0.4, resistance=0.1, seed=0)
    cell = fe.supercell(fibres, rtol=1e-2)
    along, across = np.diag(cell.A)
    assert cell.guaranteed and (along > 1.5 * across) == (orientation == "aligned")
    fe.plot.medium(fibres, size=40, ax=ax)
    ax.set_title(f"{orientation}: {along:.2f} along x, {across:.2f} along y")
plt.savefig("fibres.png", dpi=120)
