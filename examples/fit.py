"""Find the conductivity of a filler from one measurement of the composite."""

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import root_scalar

import fem_embed as fe

MEASURED, trials = fe.analytic.SQUARE_ARRAY, []  # the published value for discs of conductivity 10


def misfit(logarithm):
    """With its derivative, which costs no further solve."""
    cell = fe.supercell(fe.lattice("square", 0.4, np.exp(logarithm)), rtol=1e-8)
    trials.append((logarithm, cell.A[0, 0], cell.sensitivities["particles"][0, 0]))
    return cell.A[0, 0] - MEASURED, cell.sensitivities["particles"][0, 0]


found = root_scalar(misfit, x0=np.log(1.5), fprime=True, method="newton", xtol=1e-6)
filler, slope = np.exp(found.root), trials[-1][2]
assert found.converged and abs(filler / 10 - 1) < 1e-5 and len(trials) < 8

_, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
steps = np.array([-0.25, 0.25])
for logarithm, value, derivative in trials:
    ax.semilogx(np.exp(logarithm + steps), value + derivative * steps, "C1", linewidth=1)
logarithms, values, _ = np.transpose(trials)
ax.plot(np.exp(logarithms), values, "o", label="Newton's steps")
ax.plot([], [], "C1", linewidth=1, label="sensitivities")
ax.axhline(MEASURED, color="black", linewidth=0.8, label="measured")
ax.set(xlabel="conductivity of the filler", ylabel="conductivity of the composite")
ax.set_title(f"filler {filler:.4f}; 1% in the measurement makes {MEASURED / slope:.1f}% in it")
ax.legend()
plt.savefig("fit.png", dpi=120)
