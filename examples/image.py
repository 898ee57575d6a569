"""The tortuosity of a porous image, with bounds that close as its voxels are split."""

import matplotlib.pyplot as plt
import numpy as np
import tifffile
from scipy.ndimage import gaussian_filter

import fem_embed as fe

noise = gaussian_filter(np.random.default_rng(0).normal(size=(28, 28, 28)), [1.2, 2, 2])
sizes = {"resolution": (2, 2), "metadata": {"axes": "ZYX", "unit": "um", "spacing": 0.5}}
tifffile.imwrite("stack.tif", np.uint8(255 * (noise > 0)), imagej=True, **sizes)

grid = fe.read_image("stack.tif", conductivity={0: 1.0, 255: 0.0})
cells = [fe.supercell(grid, boundary="mixed", rtol=rtol) for rtol in (0.1, 0.03)]
(lower, upper), (closer, _) = (np.diagonal(cell.bounds, axis1=1, axis2=2) for cell in cells)
assert cells[1].guaranteed and (lower < closer).all() and (closer < upper).all()
assert cells[1].tortuosity[0] > cells[1].tortuosity[1] > 1

_, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
fe.plot.medium(grid, size=14, ax=left)
for shift, cell in zip((-0.1, 0.1), cells, strict=True):
    half = np.diag(cell.bounds[1] - cell.A)
    label = f"{cell.history[-1].cells:,} bricks"
    right.errorbar(
        np.arange(3) + shift,
        np.diag(cell.A),
        half,
        fmt="none",
        capsize=6,
        ecolor=f"C{int(shift > 0)}",
        label=label,
    )
right.set(xticks=range(3), xlabel="axis", ylabel="bounds on the conductivity")
right.legend()
plt.savefig("image.png", dpi=120)
