import matplotlib
import pytest
from hypothesis import Phase, settings

matplotlib.use("agg")
# An example can take a second, so failures are not shrunk.
settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("quick")

# Each takes ten seconds or more on a slow machine. `make test-slow` runs them.
SLOW = {
    "test_a_flat_ellipsoid",
    "test_a_gap_that_cannot_narrow_does_not_restart_the_refinement",
    "test_a_large_window_obeys_kellers_duality",
    "test_a_pinned_order_meets_its_tolerance[3-2-0.002-inf]",
    "test_a_slice_of_the_hunt[2-coated_ball-0]",
    "test_a_slice_of_the_hunt[2-skin-0]",
    "test_a_slice_of_the_hunt[3-cube-6303]",
    "test_a_slice_of_the_hunt[3-ellipsoid-617]",
    "test_awkward_media_give_valid_meshes_that_refine",
    "test_case_files",
    "test_eshelby_with_a_rotated_anisotropic_exterior[3-0.001]",
    "test_fields_show_the_eshelby_solution[3]",
    "test_five_digits_in_space",
    "test_only_the_large_rungs_catch_a_wrong_far_field",
    "test_ratio_100_in_space",
    "test_reference_cases_with_quadratic_elements[four-spheres]",
    "test_reference_cases_with_quadratic_elements[sphere-pair]",
    "test_slender_bodies[axes1-inf]",
    "test_slender_bodies[axes2-0.0]",
    "test_slender_bodies[axes3-1000.0]",
    "test_spheres_that_barely_overlap_conduct_through_their_necks",
    "test_spheres_that_touch",
    "test_strips_that_meet_obey_kellers_duality[starts1-ends1]",
    "test_the_error_falls_at_twice_the_order[3-1-3-sizes4-0.03]",
    "test_the_error_falls_exponentially_in_the_order[axes1-orders1-8-4e-07]",
    "test_the_estimates_meet_the_reference[spheres-20-0.0001]",
    "test_the_far_field_agrees_with_the_dense_solve[3-700-1]",
    "test_the_gallery[cubic_array]",
    "test_the_gallery[ellipsoid]",
    "test_the_gallery[pore_and_conductor]",
    "test_the_gallery[random_checkerboard]",
    "test_the_gallery[square_array]",
    "test_the_hunt_on_scikit_fem[2-cut_ellipsoid-1]",
    "test_the_hunt_on_scikit_fem[2-quadrants-1]",
    "test_the_hunt_on_scikit_fem[2-quadrants-2]",
    "test_the_hunt_on_scikit_fem[3-cube-1]",
}


def pytest_itemcollected(item):
    if item.name in SLOW:
        item.add_marker("slow")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FEM_EMBED_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@pytest.fixture
def no_meshing(monkeypatch):
    def refuse(*_):
        raise AssertionError("the mesher was called")

    monkeypatch.setattr("fem_embed.meshing.making.build.straight_mesh", refuse)
