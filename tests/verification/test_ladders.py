"""Every family of cases, in windows and in cells, with its fields."""

from types import SimpleNamespace

import numpy as np
import pytest

import fem_embed as fe
from fem_embed.verification.ladders import FAMILIES
from testbed.mutants import FOURIER, SPECTRAL, first_catch, fourier_cell, hint_of
from testbed.mutants import spectral_G as mutant_G
from testbed.mutants import spectral_problem as mutant
from testbed.support import relative, tensor
from tests.support import slow


def rungs(dim, family, boundary, *names):
    found = {case.name: case for case in fe.default_cases(dim, family, boundary)}
    return [found[name] for name in names]


def elements(case):
    return fe.EmbeddedProblem(case.medium, order=4, mesh_size=0.25 if case.dim > 1 else 0.05)


def cell(case):
    return fe.supercell(case.medium, 1, center=[0.5] * case.dim, boundary="periodic", rtol=1e-5)


def verdicts(report):
    return {check.name: check.status for check in report.checks}


@pytest.mark.parametrize(
    ("dim", "family", "boundary"),
    [
        *((1, family, boundary) for family in FAMILIES for boundary in (None, "periodic")),
        (2, "smooth", None),
        slow(2, "ellipsoids", None),
        *(slow(2, family, "periodic") for family in ("balls", "ellipsoids", "pixels")),
    ],
)
def test_finite_elements_pass_with_their_fields(dim, family, boundary):
    cases = fe.default_cases(dim, family, boundary)
    report = fe.verify(cell if boundary else elements, dim, cases=cases)
    report.assert_passed(allow_skips=False)
    assert verdicts(report).keys() >= {"corrector", "gradient"}


@pytest.mark.parametrize("dim", [1, 2, slow(3)])
def test_the_fourier_example_passes_the_smooth_cells_to_eight_digits(dim):
    degree, cases = 12 if dim == 3 else 16, fe.default_cases(dim, "smooth", "periodic")
    report = fe.verify(lambda case: fourier_cell()(case, degree), dim, rtol=1e-8, cases=cases)
    report.assert_passed(allow_skips=False)
    assert "corrector" in verdicts(report)


def test_the_spectral_solver_passes_the_balls_with_its_fields():
    report = fe.verify(lambda case: fe.SpectralProblem(case.medium), 2, rtol=1e-5)
    report.assert_passed()
    assert report.skipped == ["tensor conductivity", "cut particle"]
    assert sum(check.name == "gradient" for check in report.checks) == 18


@pytest.mark.parametrize(
    ("values", "gradient", "expected"),
    [
        (lambda w, x: -w(x), None, ("fail", None)),
        (lambda w, x: w(x) + x, lambda w, x: w.gradient(x), ("fail", "pass")),
        (lambda w, x: w(x) + 7, lambda w, x: w.gradient(x).mT, ("pass", "fail")),
        (lambda w, x: w(x) * (x[:, :1] < 0.8), None, ("fail", None)),
        (lambda w, x: w(x).T, lambda w, x: np.nan * w.gradient(x), ("fail", "fail")),
    ],
    ids=["sign", "holds p·x", "transposed", "wrong near the rim", "no numbers"],
)
def test_a_right_G_does_not_excuse_a_wrong_field(values, gradient, expected):
    def make(case):
        problem = fe.SpectralProblem(case.medium)

        def corrector(A):
            def field(points):
                return values(w, points)

            w = problem.corrector(A)
            if gradient:
                field.gradient = lambda points: gradient(w, points)
            return field

        return SimpleNamespace(G=problem.G, corrector=corrector)

    cases = rungs(2, "balls", None, "anisotropic exterior, particles")
    found = verdicts(fe.verify(make, 2, rtol=1e-5, cases=cases))
    assert (found.pop("corrector"), found.pop("gradient", None)) == expected
    assert set(found.values()) == {"pass"}


def test_a_field_is_measured_in_the_energy_norm():
    """Galerkin's error in A is the energy of its error in the field."""
    cases = rungs(2, "smooth", "periodic", "product of layers")
    report = fe.verify(lambda case: fourier_cell()(case, 1), 2, cases=cases)
    deviations = {check.name: check.deviation for check in report.checks}
    assert deviations["corrector"] == pytest.approx(deviations["A"], rel=0.1)


def test_any_cube_is_scaled_to_the_unit_cell():
    """On a line the resistances add up, so the value is known."""
    medium = fe.Particles([[1e5 + 1]], 2.0, 4.0, resistance=0.5, box=8)
    case, exact = fe.Case.of("rod", medium, "periodic"), 8 / (4 / 4 + 4 / 1 + 2 * 0.5)
    assert case.medium.box.tolist() == [1] and case.bounds == (0, 4)
    assert fe.verify(lambda case: exact, 1, rtol=1e-9, cases=[case]).passed
    with pytest.raises(ValueError, match="square or a cube"):
        fe.Case.of("strip", fe.Grid(np.ones((2, 3))), "periodic")
    with pytest.raises(ValueError, match="boundary"):
        fe.Case.of("rod", medium, "mixed")


@pytest.mark.parametrize(
    "values",
    [[[1, 7], [2, 0.5]], [[tensor([1, 5])], [tensor([3, 2], 2)], [tensor([1, 9], 3)]]],
    ids=["four squares", "layers of tensors"],
)
def test_the_closed_forms_of_pixels_meet_the_elements(values):
    spacing = 6 / np.array(np.shape(values)[:2])
    medium = fe.Grid(values, spacing=spacing, origin=[-1e6, 3])
    found = fe.supercell(medium, boundary="periodic", rtol=1e-6).A
    report = fe.verify(lambda case: found, 2, rtol=1e-6, cases=[fe.Case.of("", medium, "periodic")])
    assert report.passed and report.checks[0].uncertainty < 1e-12


def test_two_functions_never_share_a_truth(tmp_path):
    for slope in (0.2, 0.6):
        medium = fe.Field(lambda x, slope=slope: 1 + slope * x[:, 0], 1)
        exact = slope / np.arctanh(slope)
        report = fe.verify(
            lambda case, exact=exact: lambda A: 2 * A - A @ A / exact,
            1,
            cases=[medium],
            cache=tmp_path,
        )
        report.assert_passed()


def test_every_seeded_fault_still_fits_its_source():
    assert len(SPECTRAL) + len(FOURIER) >= 30
    for fault in FOURIER.values():
        assert fourier_cell(fault) is not fourier_cell()
    for fault in SPECTRAL.values():
        assert mutant(fault) is not fe.SpectralProblem


@pytest.mark.parametrize("name", ["sign of the contrast", "conductivities in reverse order"])
def test_a_seeded_fault_gets_its_hint(name):
    """benchmarks/mutation.py runs them all."""
    fault = SPECTRAL[name]
    cases = fe.default_cases(2)
    report = first_catch(lambda case: mutant_G(mutant(fault), case.medium), cases, rtol=1e-5)
    assert fault.topic in hint_of(report)


@pytest.mark.slow
def test_the_far_field_rung_shows_a_fault_beyond_the_dipoles():
    """It costs a dense packing of 1,800 spheres little more than the default rtol."""
    cases = [case for case in fe.default_cases(3) if case.name == "far field"]
    faulty = mutant(SPECTRAL["far field's offsets reversed"])
    assert first_catch(lambda case: mutant_G(faulty, case.medium), cases) is not None
    assert first_catch(lambda case: mutant_G(fe.SpectralProblem, case.medium), cases) is None


def test_the_smooth_windows_in_space_meet_the_elements():
    for case in rungs(3, "smooth", None, "radial profile", "graded medium", "varying tensor"):
        A, problem = tensor([1, 2, 3]), fe.EmbeddedProblem(case.medium, order=4, mesh_size=0.7)
        assert relative(problem.G(A), case._solution().G(A)) < 1e-3
