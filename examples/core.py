"""A cylindrical core from a raw file of grey levels, and where the flux goes in it."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.ndimage import gaussian_filter

import fem_embed as fe

noise = gaussian_filter(np.random.default_rng(0).normal(size=(56, 36, 36)), 2)
levels = np.clip(120 + 40 * noise / noise.std(), 1, 255).astype("uint8")
levels[:, np.hypot(*np.indices((36, 36)) - 17.5) > 18] = 0
levels.tofile("core.raw")

phases = {0: "outside", (1, 130): 1.0, (131, 255): 0.0}
core = fe.read_image("core.raw", shape=(56, 36, 36), dtype="uint8", conductivity=phases)
cell = fe.supercell(core, rtol=0.1)
low, high = (bound[0] for bound in cell.tortuosity_bounds)
assert 1 < low < high < 1.2 * low and np.isnan(cell.A[1, 1])

w = cell.corrector()
_, (left, right) = plt.subplots(
    1, 2, figsize=(11.5, 3.9), width_ratios=[2, 3], layout="constrained"
)
fe.plot.medium(core, size=cell.size, normal=0, ax=left)
fe.plot.flux(w, ax=right).set_title(f"tortuosity between {low:.2f} and {high:.2f}")
plt.savefig("core.png", dpi=120)
