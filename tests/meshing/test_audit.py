"""A mesh that is not the medium must never be solved on."""

from dataclasses import replace

import numpy as np
import pytest

import fem_embed as fe
from fem_embed.adaptive import meshes
from fem_embed.media.medium import ball_sample
from fem_embed.meshing import build
from fem_embed.meshing.scene import Resolution

CENTERS, RADII = np.array([[-0.4, 0.1, 0], [0.4, -0.1, 0], [0, 0.6, 0.1]]), [0.3, 0.3, 0.01]
PATHS = {
    "homogenize": fe.homogenize,
    "problem": fe.EmbeddedProblem,
    "supercell": lambda medium: fe.supercell(medium, boundary="dirichlet"),
}


def particles(dim):
    centers = CENTERS[:, :dim] if dim > 1 else [[-0.5], [0.5], [0.0]]
    return fe.Particles(centers, RADII, [10.0, 0.1, 5.0])


def meshed(medium):
    return build.mesh_sample(ball_sample(medium, None, None, "keep"), Resolution(0.4, 0.7, 2))


@pytest.fixture(scope="module", params=[1, 2, 3])
def sound(request):
    return meshed(particles(request.param))


def relabelled(mesh, new_regions):
    return replace(mesh, region=np.append(new_regions, -1)[mesh.region])


def test_a_dropped_particle_is_caught_however_small(sound):
    with pytest.raises(fe.MeshingError, match=r"particle 2 at .* is missing"):
        replace(sound, mesh=relabelled(sound.mesh, [0, 1, 2, 0]))


def test_equal_particles_with_swapped_materials_are_caught(sound):
    with pytest.raises(fe.MeshingError, match=r"lies in particle [01] .* not in the mesh"):
        replace(sound, mesh=relabelled(sound.mesh, [0, 2, 1, 3]))


def test_one_mislabelled_cell_is_caught(sound):
    region = sound.mesh.region.copy()
    region[np.argmax(np.where(region == 0, sound.mesh.volumes, 0))] = 1
    with pytest.raises(fe.MeshingError, match=r"fills|lies in"):
        replace(sound, mesh=replace(sound.mesh, region=region))


def test_a_mirrored_grid_is_caught():
    sound = meshed(fe.Grid([[1, 4], [4, 1]]))
    with pytest.raises(fe.MeshingError, match="lies in 'value"):
        replace(sound, mesh=relabelled(sound.mesh, [1, 0]))


@pytest.mark.parametrize("path", PATHS)
def test_a_mesher_that_loses_a_particle_ends_in_an_error(path, monkeypatch):
    mesher = build.straight_mesh

    def forgetful(scene, timeout):
        shapes = scene.sample.shapes[:2]
        sample = replace(scene.sample, shapes=shapes)
        surfaces = sample.surfaces(scene.surfaces.longest[0])
        return mesher(replace(scene, sample=sample, surfaces=surfaces), timeout)

    monkeypatch.setattr(build, "straight_mesh", forgetful)
    with pytest.raises(fe.MeshingError, match=r"particle 2 at .* is missing"):
        PATHS[path](particles(2))


def test_a_failed_audit_is_repaired_by_a_new_mesh(monkeypatch):
    label = build.labelled

    def wrong_at_first(scene, raw):
        return relabelled(label(scene, raw), [0, 1] if scene.attempt else [1, 0])

    monkeypatch.setattr(build, "labelled", wrong_at_first)
    result = fe.homogenize(fe.Particles([[0, 0]], 0.5, 10.0))
    assert result.a3 == pytest.approx(fe.analytic.coated_ball(10, 1, 0.25, 2), rel=result.error)


def test_a_refined_mesh_is_audited_too(monkeypatch):
    refine = meshes.refined
    monkeypatch.setattr(meshes, "refined", lambda *args: relabelled(refine(*args), [1, 0]))
    with pytest.warns(fe.AccuracyWarning, match="but not in the mesh"):
        assert len(fe.homogenize(fe.Grid([[1, 4], [4, 1]]), rtol=1e-6).history) == 1
