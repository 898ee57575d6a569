"""Where interfaces meet: how singular the field is, and the layers of cells that resolve it."""

import numpy as np
import pytest

import fem_embed as fe
from fem_embed.fem.materials import cell_strengths
from fem_embed.geometry.boundary_conditions import Periodic
from fem_embed.geometry.window import Box
from fem_embed.mesh.junctions import Junctions, exponents
from fem_embed.meshing.build import mesh_sample
from fem_embed.meshing.scene import Resolution
from testbed.support import encloses


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("contrast", [3, 100])
def test_the_exponent_of_a_checkerboard(dim, contrast):
    values = np.reshape([[1, contrast], [contrast, 1]], (2, 2, 1)[:dim])
    system = fe.EmbeddedProblem(fe.Grid(values, spacing=2), 1, mesh_size=0.4)._system
    mesh = system.mesh
    found = exponents(mesh, Junctions.of(mesh), cell_strengths(mesh, system.sample), mesh.cells < 0)
    assert found.min() == pytest.approx(4 / np.pi * np.arctan(contrast**-0.5), rel=0.07)


def test_a_corner_is_resolved_in_few_steps():
    result = fe.homogenize(fe.Grid([[1, 30], [30, 1]]), rtol=1e-3)
    assert len(result.history) <= 3 and encloses(result.a3_bounds, 30**0.5)


def test_a_line_costs_few_cells_per_digit():
    """Halving every edge near it would take a hundred times the cells for this gain."""
    result = fe.supercell(fe.Grid([[[1], [10]], [[10], [1]]], periodic=True), rtol=3e-3)
    first, last = result.history[0], result.history[-1]
    assert encloses(result.bounds, np.diag([10**0.5, 10**0.5, 5.5])) and result.guaranteed
    assert first.error > 10 * last.error and last.cells < 20 * first.cells


def periodic_mesh(medium, size):
    sample = medium._sample(
        medium._clear_cell(Box.of(medium.box / 2, np.diag(medium.box), Periodic()))
    )
    return mesh_sample(sample, Resolution(size, 0.5, 1)).mesh


def test_a_seam_has_no_junction_but_where_an_interface_meets_it():
    """The two halves of the disc are different regions."""
    mesh = periodic_mesh(fe.Particles([[0.0, 0.5]], 0.4, 5.0, box=1.0), 0.1)
    assert Junctions.of(mesh).vertices.sum() == 2


@pytest.mark.parametrize("seed", [11, 12])
def test_a_short_grain_boundary_leaves_no_flat_triangle_on_a_long_one(seed):
    grains = fe.polycrystal(2, size=10, grain_size=1, conductivity=[1, 10], seed=seed)
    mesh = periodic_mesh(grains, 0.4)
    a, b, c = np.sort(np.linalg.norm(mesh.edge_vectors, axis=2), axis=1).T
    assert np.degrees(np.arccos((a**2 + b**2 - c**2) / (2 * a * b))).max() < 175


@pytest.mark.slow
def test_the_bounds_close_in_where_grading_makes_rows_of_needles():
    grains = fe.polycrystal(2, size=10, grain_size=1, conductivity=[1, 10], seed=2)
    cell = fe.supercell(grains, rtol=1e-5)
    low, high = np.linalg.det(cell.bounds)
    assert cell.converged and low <= 1 * 10 <= high
