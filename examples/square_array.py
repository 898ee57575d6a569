"""The flux through a square array of discs, and its estimates as the window grows.

Run ``python examples/square_array.py [picture.png [largest radius]]``.
"""

import sys

import matplotlib.pyplot as plt

import fem_embed as fe

path = sys.argv[1] if len(sys.argv) > 1 else "square_array.png"
largest = float(sys.argv[2]) if len(sys.argv) > 2 else 16

medium = fe.lattice("square", fraction=0.4, conductivity=10.0)
radii = [radius for radius in (1, 2, 3, 4, 6, 8, 12, 16) if radius <= largest]
study = fe.sweep(medium, radii, exterior=1.0)
print(study)

window = fe.homogenize(medium, 2.2)
_, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
fe.plot.flux(window.problem.corrector(window.A3), ax=left)
fe.plot.estimates(study, bulk=fe.analytic.SQUARE_ARRAY, ax=right)
plt.savefig(path, dpi=90)
