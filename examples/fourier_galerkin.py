"""A Fourier–Galerkin solver of the periodic problem, on the smooth ladder and on pixels."""

import sys

import matplotlib.pyplot as plt
import numpy as np
from scipy.fft import fftfreq, fftn, ifftn
from scipy.sparse.linalg import LinearOperator, cg

import fem_embed as fe


def coefficient(medium, size):
    """a on a grid of `size` points per axis, from all the modes that this grid holds."""
    dim, axes = medium.dim, tuple(range(medium.dim))
    is_image = isinstance(medium, fe.Grid)
    shape = medium.values.shape[:dim] if is_image else (size,) * dim
    points = (np.indices(shape).reshape(dim, -1).T + 0.5 * is_image) / shape
    values = medium(points).reshape(*shape, dim, dim)
    if not (isinstance(medium, fe.Grid | fe.Field) and np.isfinite(values).all()):
        raise NotImplementedError("it takes functions and images of finite conductivity")
    if not is_image:
        return values
    # Sampling would alias a jump, but the transform of a pixel is known.
    modes, waves = fftn(values, axes=axes, norm="forward"), np.rint(fftfreq(size, 1 / size))
    for axis, count in enumerate(shape):
        pixel = np.sinc(waves / count) * np.exp(-1j * np.pi * waves / count)
        modes = np.moveaxis(modes, axis, -1)[..., waves.astype(int) % count] * pixel
        modes = np.moveaxis(modes, -1, axis)
    return ifftn(modes, axes=axes, norm="forward").real


class FourierCell:
    """The correctors of a case, with wave numbers up to `degree` along each axis."""

    def __init__(self, case, degree):
        dim, size = case.dim, 4 * degree + 1  # on this grid, no product is aliased
        self.a, self.waves = coefficient(case.medium, size), np.arange(-degree, degree + 1)
        self.kept, self.axes = np.ix_(*[self.waves] * dim), tuple(range(dim))
        self.slopes = 2j * np.pi * np.stack(np.meshgrid(*[self.waves] * dim, indexing="ij"), -1)
        squares = (np.abs(self.slopes) ** 2).sum(axis=-1).ravel()
        shape = len(squares), len(squares)
        operator = LinearOperator(shape, lambda w: self.load(self.flux(w, 0)), dtype=complex)
        inverse = LinearOperator(shape, lambda r: r / np.maximum(squares, 1), dtype=complex)
        stop = {"atol": 1e-7 * np.abs(self.a).mean(), "rtol": 0, "maxiter": 300}
        self.w = [cg(operator, -self.load(self.a @ p), M=inverse, **stop)[0] for p in np.eye(dim)]
        fluxes = [self.flux(w, p) for w, p in zip(self.w, np.eye(dim), strict=True)]
        self.A = np.transpose([flux.mean(axis=self.axes) for flux in fluxes])

    def flux(self, w, p):
        """a (p + ∇w) on the grid."""
        modes = np.zeros(self.a.shape[:-1], dtype=complex)
        modes[self.kept] = self.slopes * w.reshape(*self.slopes.shape[:-1], 1)
        field = p + ifftn(modes, axes=self.axes, norm="forward").real
        return np.einsum("...ij,...j->...i", self.a, field)

    def load(self, flux):
        """Its products with the gradients of the basis."""
        modes = fftn(flux, axes=self.axes, norm="forward")[self.kept]
        return (self.slopes.conj() * modes).sum(axis=-1).ravel()

    def corrector(self):
        def values(points):
            sums = np.transpose(self.w)[None]
            for x in points.T:  # one axis at a time
                phases = np.exp(2j * np.pi * np.outer(x, self.waves))[:, None]
                sums = phases @ sums.reshape(len(sums), len(self.waves), -1)
            return sums[:, 0].real

        return values


if __name__ == "__main__":
    smooth, pixels = (fe.default_cases(2, family, "periodic") for family in ("smooth", "pixels"))
    report = fe.verify(FourierCell, 2, rtol=1e-8, cases=smooth, resolutions=[2, 4, 8, 16])
    report.assert_passed(allow_skips=False)
    figure, axes = plt.subplots(1, 2, figsize=(12, 3.8), layout="constrained")
    report.plot(axes[0]).set_title("smooth coefficients")

    degrees = [4, 8, 16, 32, 64] if "--full" in sys.argv else [4, 8, 16]
    report = fe.verify(FourierCell, 2, cases=pixels[1:7], resolutions=degrees)
    print(report)
    assert all(row.verdict == "too coarse" and 0.7 < row.rate < 1.3 for row in report.convergence)
    report.plot(axes[1]).set_title("pixels")
    figure.savefig("fourier_galerkin.png", dpi=100)
