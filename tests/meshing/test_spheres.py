"""Our own triangles on spheres, and the coarse meshes that they allow."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.adaptive.first_mesh import first_resolution
from fem_embed.adaptive.loop import Goal
from fem_embed.geometry.window import directions
from fem_embed.media.medium import ball_sample
from fem_embed.mesh.exact_cells import ExactCells
from fem_embed.meshing.build import mesh_sample
from fem_embed.meshing.mesher.sphere_surface import triangulated_sphere
from testbed.exact_media import CUBE
from testbed.support import distance, encloses, rotation, spectral_estimates


def edges_of(triangles):
    return {(a, b) for k in range(3) for a, b in np.roll(triangles, k, axis=1)[:, :2].tolist()}


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.floats(0.02, 1.5), st.integers(4, 12), st.floats(-3, -0.5))
def test_a_sphere_is_closed_keeps_its_cut_and_finds_a_narrow_gap(seed, opening, count, digits):
    turn, gap = rotation(3, seed), rotation(3, seed + 1)[0]
    count = max(count, int(8 * opening))
    cuts = np.c_[np.sin(opening) * directions(2, count), np.full(count, np.cos(opening))] @ turn
    segments = np.c_[np.arange(count), np.roll(np.arange(count), 1)]
    if np.linalg.norm(cuts - gap, axis=1).min() < 0.6 or gap @ turn[2] > np.cos(opening):
        gap = -turn[2]

    def size_at(points):
        return np.minimum(1.1, np.hypot(10**digits, 0.8 * np.linalg.norm(points - gap, axis=1)))

    cutters = np.ones((count, 1), dtype=bool)
    points, triangles, patch = triangulated_sphere(cuts, segments, cutters, turn.T, size_at)
    edges = edges_of(triangles)
    assert edges == {(b, a) for a, b in edges} and len(triangles) == 2 * len(points) - 4
    assert (np.linalg.det(points[triangles]) > 0).all() and np.allclose(points[:count], cuts)
    between_cuts = {edge for edge in edges if edge[0] < edge[1] < count}
    assert between_cuts == {tuple(sorted(each)) for each in segments.tolist()}
    in_cap = points[triangles].mean(axis=1) @ turn[2] > np.cos(opening)
    assert patch.max() == 1 and len(set(patch[in_cap])) == 1
    assert np.linalg.norm(points - gap, axis=1).min() < 3 * 10**digits


@pytest.mark.parametrize("angle", [0.2, 0.3, 0.4, 0.45, 0.5, 0.8, 1.1])
def test_a_free_sphere_has_even_triangles_of_the_size_that_was_asked(angle):
    uncut = np.zeros((0, 3)), np.zeros((0, 2), dtype=int), np.zeros((0, 0), dtype=bool)
    points, triangles, _ = triangulated_sphere(*uncut, np.eye(3), lambda x: np.full(len(x), angle))
    lengths = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    assert len(triangles) == pytest.approx(4 * np.pi / (np.sqrt(3) / 4 * angle**2), rel=0.17)
    assert 0.75 * angle < lengths.min() and lengths.max() < 1.45 * angle


def test_the_bar_of_one_coarse_sphere_holds_its_closed_form():
    result = fe.homogenize(fe.Particles([[0, 0, 0]], 0.3, 10.0), rtol=1e-2)
    exact = fe.analytic.coated_ball(10.0, 1.0, 0.027, 3)
    assert result.guaranteed
    assert distance(result, exact) <= result.error <= 1e-2 and encloses(result.a3_bounds, exact)


def test_free_spheres_are_icosahedra_and_their_bar_holds():
    centers = np.indices((3, 3, 3)).reshape(3, -1).T - 1
    medium = fe.Particles(0.45 * centers[np.abs(centers).sum(axis=1) < 3], 0.12, 10.0)
    result, exact = fe.homogenize(medium, rtol=1e-2, isotropic=True), spectral_estimates(medium, 6)
    assert np.count_nonzero(result.problem._system.mesh.region > 0) == 19 * 20
    assert distance(result, exact) <= result.error <= 1e-2
    assert result.guaranteed and encloses(result.a3_bounds, exact["a3"])


def first_mesh(medium, radius=None, rtol=5e-2):
    sample = ball_sample(medium, radius, None, "keep")
    return mesh_sample(sample, first_resolution(sample, Goal(rtol=rtol))).mesh


@pytest.mark.parametrize("seed", [0, 1])
def test_every_facet_of_a_coarse_cut_cloud_reaches_its_sphere(seed):
    cloud = fe.random_particles(3, size=10, radius=1, fraction=0.25, conductivity=10, seed=seed)
    exact = ExactCells(first_mesh(cloud, 3.2), misfit=1e-10)
    assert not exact.astray.any() and exact.evenness.min() > 0


def test_corners_of_voxels_on_the_rim_fold_no_cell():
    """The corner (2, 2, 1) lies at the radius 3, so the rim has needles beside arcs."""
    exact = ExactCells(first_mesh(fe.random_checkerboard(3, size=6, values=[1, 4], seed=0)))
    assert not exact.astray.any() and exact.evenness.min() > 0


def test_the_thin_shell_of_an_image_keeps_the_exact_value_inside(monkeypatch):
    """Voxels of a cube, whose polarizability is known."""
    monkeypatch.setattr("fem_embed.meshing.structured._FEWEST_BRICKS", {3: 0})
    cube = fe.Grid(np.pad([[[0.0]]], 1, constant_values=1.0), spacing=1.0, origin=[-1.5] * 3)
    result = fe.homogenize(cube, 1.0, rtol=0.2)
    exact = (1 + 3 / (4 * np.pi) * CUBE[0.0]) * np.eye(3)
    assert result.problem._system.mesh.outer_sphere[0] < 1.31 and result.converged
    assert encloses(result.problem.G_bounds(1.0), exact)
