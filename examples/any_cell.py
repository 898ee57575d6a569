"""The flux in a tilted cell of fibres from a table, and in a mesh of quadrilaterals."""

from pathlib import Path

import matplotlib.pyplot as plt
import meshio
import numpy as np

import fem_embed as fe

Path("fibres.csv").write_text(
    "type,x,y,dx,dy,length,diameter\nA,0.5,0.3,3,1,0.5,0.14\nB,1.0,0.65,1,-2,0.2,0.2"
)
fibres = fe.read_fibres("fibres.csv", conductivity={"A": 20, "B": 0}, box=[[1, 0], [0.5, 0.866]])

points = [[x, y] for y in (0, 1, 2) for x in (0, 1, 2)]
squares = [("quad", np.add([[0], [1], [3], [4]], [0, 1, 4, 3]))]
source = meshio.Mesh(points, squares, cell_sets={"filler": [[3]], "resin": [[0, 1, 2]]})
quarter = fe.read_mesh(source, {"resin": 1.0, "filler": 10.0})

_, axes = plt.subplots(2, 2, figsize=(11, 7.5), height_ratios=[2, 3], layout="constrained")
for medium, (left, right) in zip((fibres, quarter), axes, strict=True):
    cell = fe.supercell(medium, rtol=1e-5)
    fe.plot.medium(medium, size=cell.size, ax=left)
    fe.plot.flux(cell.corrector(), ax=right)
assert cell.bounds[0][0, 0] <= (31 / 13) ** 0.5 <= cell.bounds[1][0, 0]  # Obnosov's value
plt.savefig("any_cell.png", dpi=110)
