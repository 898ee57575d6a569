"""Four boundary conditions on the same samples of a random checkerboard, whose bulk value is 2."""

import matplotlib.pyplot as plt

import fem_embed as fe


def board(seed: int) -> fe.Grid:
    return fe.random_checkerboard(2, size=6, values=[1, 4], seed=seed)


boundaries = ["embedded", "periodic", "dirichlet", "neumann"]
study = fe.ensemble(board, samples=16, seed=0, rtol=1e-2, boundary=boundaries)
assert study.mean["neumann"][0, 0] < study.mean["periodic"][0, 0] < study.mean["dirichlet"][0, 0]

names = ["neumann", "periodic", "dirichlet", "A3", "filtered"]
ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
for shift, label, each in (-0.1, "plain", study), (0.1, "with control variates", study.controlled):
    means = [each.mean[name][0, 0] for name in names]
    widths = [(each.interval[name][1] - each.mean[name])[0, 0] for name in names]
    ax.errorbar([k + shift for k in range(5)], means, widths, fmt="o", capsize=4, label=label)
ax.axhline(2, color="black", linewidth=0.8, label="bulk value")
ax.set(xticks=range(5), xticklabels=names, ylabel="mean of the first entry, with its 95% interval")
ax.legend()
plt.savefig("boundaries.png", dpi=120)
