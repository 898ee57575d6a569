"""A solver that is only too coarse is told from one that converges to a wrong value."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe
from testbed.mutants import fourier_cell

CELL = fe.Case.of("$layers", fe.Grid([[1, 1], [4, 4]]), "periodic")
EXACT = np.diag([1.6, 2.5])
SIZES = st.sampled_from([[4, 8, 16], [3, 5, 7, 9], [10, 20, 80], [8, 16, 32, 64]])
POWERS, SIGNS = st.floats(0.5, 4), st.sampled_from([-1, 1])


def run(error, resolutions):
    return fe.verify(
        lambda case, n: EXACT * (1 + error(n)), 2, cases=[CELL], resolutions=resolutions
    )


@given(SIZES, POWERS, SIGNS)
def test_a_power_law_gives_its_rate(sizes, power, sign):
    report = run(lambda n: sign * 0.01 * (n / sizes[-1]) ** -power, sizes)
    (row,) = report.convergence
    assert row.verdict == "too coarse" and row.rate == pytest.approx(power)
    assert row.errors[-1] == pytest.approx(0.01)
    assert not report.passed and "raise the resolution" in repr(report)


@given(SIZES, POWERS, SIGNS)
def test_a_bias_shows_beneath_the_discretisation(sizes, power, sign):
    report = run(lambda n: 0.02 + sign * 0.002 * (n / sizes[-1]) ** -min(power, 2), sizes)
    assert report.convergence[0].verdict == "converges to a wrong value"
    assert "raise the resolution" not in repr(report)


@pytest.mark.parametrize(
    ("error", "verdict"),
    [
        (lambda n: np.exp(-n), "converged"),
        (lambda n: np.exp(-n / 4), "too coarse"),
        (lambda n: 0.01, "converges to a wrong value"),
        (lambda n: 0.01 * n, "unclear"),
        (lambda n: 0.01 * (-1) ** (n // 8), "unclear"),
    ],
)
def test_other_courses(error, verdict):
    assert run(error, [4, 8, 16]).convergence[0].verdict == verdict


def test_a_fast_start_accuses_no_sound_solver():
    """Three values of this Galerkin method look like a bias beneath a second order."""
    cases = fe.default_cases(2, "pixels", "periodic")[2:3]
    for degrees, verdict in (([2, 4, 8], "unclear"), ([2, 4, 8, 16], "too coarse")):
        report = fe.verify(fourier_cell(), 2, cases=cases, resolutions=degrees)
        assert report.convergence[0].verdict == verdict
    assert "wrong" in run(lambda n: 0.01 + n**-2, [2, 4, 8, 16]).convergence[0].verdict


def test_the_report_prints_plots_and_saves_its_table(tmp_path):
    report = run(lambda n: 1 / (n - 2) / n, [2, 4, 8, 16])  # the coarsest raises
    assert report.convergence[0].errors[0] is None and "error at 16" in repr(report)
    ax = report.plot()
    assert ax.lines[0].get_ydata()[1:] == pytest.approx([1 / 8, 1 / 48, 1 / 224])
    ax.figure.savefig(tmp_path / "errors.png")
    report.save(tmp_path / "report.json")
    assert fe.Report.load(tmp_path / "report.json") == report


@pytest.mark.parametrize("resolutions", [[8], [8, 4], [0, 1], 8, [[1, 2]]])
def test_bad_resolutions_are_refused(resolutions):
    with pytest.raises(ValueError, match="resolutions"):
        run(abs, resolutions)
