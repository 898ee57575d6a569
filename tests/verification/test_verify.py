from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.verification.ladders import FAMILIES
from fem_embed.verification.verdicts import judged
from tests.support import slow

RTOL = 1e-5
LADDER = {case.name: case for case in fe.default_cases(2)}
PLAIN = list(LADDER.values())[:14]  # a few balls, which the four attributes describe


def spectral(case, degree=None, **changes):
    names = ("centers", "radii", "conductivity", "matrix")
    medium = fe.Particles(**{name: getattr(case, name) for name in names} | changes)
    return fe.SpectralProblem(medium, degree=degree).G


def altered(change):
    def make_G(case):
        G = spectral(case)
        return lambda A: change(G(A), A)

    return make_G


def without_interactions(case):
    empty = spectral(case, conductivity=case.matrix)
    alone = [
        spectral(case, centers=[center], radii=radius, conductivity=value)
        for center, radius, value in zip(case.centers, case.radii, case.conductivity, strict=True)
    ]
    return lambda A: empty(A) + sum(G(A) - empty(A) for G in alone)


def elements(case):
    return fe.EmbeddedProblem(case.medium, order=4, mesh_size=0.12)


def isotropic_exterior_only(case):
    G = spectral(case)
    return lambda A: G(np.trace(A) / 2)


FAULTS = {
    "0.3% bias": (altered(lambda G, A: 1.003 * G), "uniform ball"),
    "missing 1/|B|": (altered(lambda G, A: np.pi * G), "uniform ball"),
    "A0 for G": (lambda c: lambda A: fe.analytic.eshelby_A0(c.matrix, A), "uniform ball"),
    "wrong sign": (lambda c: spectral(c, conductivity=1 / c.conductivity), "coated ball"),
    "wrong power": (lambda c: spectral(c, radii=c.radii**1.5), "coated ball"),
    "degree too low": (lambda c: spectral(c, degree=1), "off-centre particle"),
    "centres lost": (
        lambda c: spectral(c, centers=c.centers * (len(c.radii) > 1)),
        "off-centre particle",
    ),
    # One disc gives an isotropic G wherever it lies, so these two show only with a pair.
    "off-diagonal lost": (altered(lambda G, A: G * np.eye(2)), "close pair"),
    "axes swapped": (lambda c: spectral(c, centers=c.centers[:, ::-1]), "close pair"),
    "no interactions": (without_interactions, "close pair"),
    "first conductivity for all": (
        lambda c: spectral(c, conductivity=np.resize(c.conductivity[:1], len(c.radii))),
        "mixed radii and conductivities",
    ),
    "contrast capped": (
        lambda c: spectral(c, conductivity=c.conductivity.clip(0, 100)),
        "high contrast",
    ),
    "matrix taken as 1": (lambda c: spectral(c, matrix=1.0), "matrix other than 1"),
    "anisotropy ignored": (isotropic_exterior_only, "anisotropic exterior, uniform ball"),
}


def statuses(report):
    return {check.status for check in report.checks}


def test_the_spectral_solver_passes_in_the_plane():
    """This one was written for release 0.1.0, and is spared the rungs that it would misread."""
    report = fe.verify(spectral, dim=2, rtol=RTOL)
    report.assert_passed()
    assert report.skipped == list(LADDER)[len(PLAIN) :]
    assert {check.status for check in report.checks if check.case not in report.skipped} == {"pass"}
    assert repr(report).endswith("rungs skipped: 6 of 20")
    with pytest.raises(AssertionError, match="no skips are allowed"):
        report.assert_passed(allow_skips=False)


def test_a_run_that_skips_most_rungs_says_so_last():
    def make_G(case):
        if len(case.radii):
            raise NotImplementedError("no particles")
        return spectral(case)

    report = fe.verify(make_G, dim=2)
    assert report.passed and repr(report).endswith("MOST RUNGS WERE SKIPPED: 18 of 20")
    with pytest.raises(AssertionError, match="no particles"):
        report.assert_passed(allow_skips=False)
    fe.verify(make_G, dim=2, cases=PLAIN[:1]).assert_passed(allow_skips=False)


def test_the_spectral_solver_passes_in_space():
    cases = fe.default_cases(3, isotropic=True)[:3]  # benchmarks/oracle.py climbs the whole ladder
    assert statuses(fe.verify(spectral, dim=3, isotropic=True, cases=cases)) == {"pass"}


def test_finite_elements_pass_the_anisotropic_rungs():
    cases = [case for case in LADDER.values() if case.anisotropic]
    assert statuses(fe.verify(lambda c: elements(c).G, dim=2, rtol=RTOL, cases=cases)) == {"pass"}


@pytest.mark.parametrize("fault", FAULTS)
def test_the_first_failure_fits_the_fault(fault):
    make_G, rung = FAULTS[fault]
    report = fe.verify(make_G, dim=2, rtol=RTOL, cases=PLAIN[: list(LADDER).index(rung) + 1])
    assert not report.passed and report.first_failure.case == rung
    with pytest.raises(AssertionError, match=rung):
        report.assert_passed()


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda G, A: G + 0.01 * np.array([[0, 1], [-1, 0]]), "symmetry"),
        (lambda G, A: G + A @ A, "concavity"),
        (lambda G, A: G + np.diag([0.01, 0]), "rotation"),
    ],
)
def test_the_identities(change, check):
    report = fe.verify(altered(change), dim=2, cases=[LADDER["coated ball"]])
    assert {c.name: c.status for c in report.checks}[check] == "fail"


@pytest.mark.parametrize(
    ("make_G", "cause"),
    [
        (lambda case: 1 / 0, "ZeroDivisionError"),
        (lambda case: lambda A: A * np.nan, "NaN"),
        (lambda case: lambda A: np.ones(2), "shape"),
    ],
)
def test_misbehaviour_fails_each_check_and_the_run_goes_on(make_G, cause):
    report = fe.verify(make_G, dim=3)
    assert all(check.status == "fail" and cause in check.cause for check in report.checks)
    assert {check.case for check in report.checks} == set(LADDER)


def test_skipping_everything_is_no_pass():
    def make_G(case):
        raise NotImplementedError

    report = fe.verify(make_G, dim=2)
    assert statuses(report) == {"skipped"} and not report.passed


def test_inconclusive_is_no_pass():
    checks = [judged("case", "G", deviation, 2e-4, 1e-3) for deviation in (7e-4, 9e-4, 13e-4)]
    assert [check.status for check in checks] == ["pass", "inconclusive", "fail"]
    assert not fe.Report(2, 1e-3, tuple(checks[:2])).passed


def test_the_cache_is_used_and_never_trusted_when_damaged(tmp_path, monkeypatch):
    case = fe.Case("mine", [[0.3, 0.2]], 0.3, 4.0)

    def run():
        return fe.verify(spectral, dim=2, isotropic=True, cases=[case], cache=tmp_path)

    first = run()
    (entry,) = tmp_path.iterdir()
    text = entry.read_text()
    for damaged in (text[:100], text.replace("1.", "2.")):
        entry.write_text(damaged)
        assert run() == first and first.passed
    monkeypatch.setattr("fem_embed.verification.truth.adapt", None)
    assert run() == first


def test_the_report_saves_and_prints(tmp_path):
    case = fe.Case("a\nforged row", np.zeros((0, 2)), [], [])
    report = fe.verify(spectral, dim=2, cases=[case])
    report.save(tmp_path / "report.json")
    assert fe.Report.load(tmp_path / "report.json") == report
    assert len(repr(report).splitlines()) == len(report.checks) + 2


def test_a_case_must_be_disjoint_and_inside():
    with pytest.raises(ValueError, match="disjoint"):
        fe.Case("pair", [[0, 0], [0.1, 0]], 0.2, 2)
    with pytest.raises(ValueError, match="strictly inside"):
        fe.Case("cut", [[0.9, 0]], 0.2, 2)


@pytest.mark.parametrize(
    ("dim", "rung", "degree"),
    [
        (2, "narrow gap", 8),
        (2, "near the rim", 4),
        slow(3, "narrow gap", 8),
        slow(3, "near the rim", 2),
    ],
)
def test_narrow_gaps_need_a_high_degree(dim, rung, degree):
    cases = [case for case in fe.default_cases(dim) if case.name == rung]
    assert fe.verify(spectral, dim=dim, cases=cases).passed
    report = fe.verify(lambda case: spectral(case, degree=degree), dim=dim, cases=cases)
    assert report.first_failure.name.startswith("G(")
    assert "look at the degree" in repr(report).splitlines()[-2]


@given(st.sampled_from([2, 3]), st.integers(0, 10**6))
def test_no_solver_within_rtol_fails(dim, seed):
    """Each entry of each value is off by nearly all that is allowed, with signs at random."""
    rng = np.random.default_rng(seed)

    def make_G(case):
        value = fe.analytic.coated_ball(5.0, 1.0, 0.6**dim, dim) if len(case.radii) else 2.0

        def G(A):
            exact = fe.analytic.eshelby_G(value, A)
            return exact + 0.99e-3 * np.abs(exact).max() * rng.choice([-1, 1], A.shape)

        return G

    names = "coated ball", "anisotropic exterior, uniform ball"
    cases = [case for case in fe.default_cases(dim) if case.name in names]
    assert fe.verify(make_G, dim=dim, rtol=1e-3, cases=cases).first_failure is None


def test_our_search_proves_nothing_and_our_enclosures_do():
    value = fe.analytic.coated_ball(5.0, 1.0, 0.36, 2)
    report = fe.verify(
        lambda case: lambda A: np.round(fe.analytic.eshelby_G(value, A), 4),
        dim=2,
        cases=[fe.Case("core", [[0, 0]], 0.6, 5.0)],
    )
    assert statuses(report) == {"pass", "inconclusive"}
    report = fe.verify(FAULTS["0.3% bias"][0], dim=2, rtol=RTOL, cases=[LADDER["close pair"]])
    verdicts = {check.name: check.status for check in report.checks}
    assert (verdicts["A3"], verdicts["a3"]) == ("fail", "fail")
    assert (verdicts["A1"], verdicts["A2"]) == ("pass", "fail")  # a factor moves no maximiser


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_every_rung_has_a_hint(dim):
    cases = fe.default_cases(dim, large=dim == 3)
    for family, boundary in product(FAMILIES, (None, "periodic")):
        cases += fe.default_cases(dim, family, boundary)
    for case in cases:
        for name in (case.name, f"7 {case.name.replace(',', '')}"):
            with pytest.raises(AssertionError, match="Hint for the first failure"):
                fe.Report(dim, 1e-3, (judged(name, "G", 1, 0, 1e-3),)).assert_passed()
