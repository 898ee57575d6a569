"""The bulk value of a log-normal field in one call. In 2D it is the field's median."""

from functools import partial

import matplotlib.pyplot as plt

import fem_embed as fe

make = partial(fe.lognormal_field, 2, correlation_length=1, log_std=1, median=2.0)
found = fe.bulk(make, rtol=1.5e-2)
print(found)
assert found.converged and abs(found.A[0, 0] / 2 - 1) <= found.error

size = found.history[-1].size
_, (left, right) = plt.subplots(1, 2, figsize=(10.5, 4.2), layout="constrained")
fe.plot.medium(make(size=size, seed=0), size=size, ax=left)
fe.plot.estimates(found, bulk=2, ax=right)
plt.savefig("bulk_value.png", dpi=120)
