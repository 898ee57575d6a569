"""The rungs with many balls, and the faults that only they catch."""

import pytest

import fem_embed as fe
from fem_embed.cli import main
from testbed.faulty_solvers import FAULTS, sound


@pytest.mark.parametrize(("dim", "count"), [(2, 1000), (3, 200)])
def test_the_large_rungs_follow_the_small_ones(dim, count, tmp_path):
    small, every = fe.default_cases(dim), fe.default_cases(dim, large=True)
    assert [case.name for case in every[: len(small)]] == [case.name for case in small]
    large = every[len(small) :]
    assert [len(case.radii) for case in large] == [count] * 2
    assert all(case.radii.max() > 2 * case.radii.min() for case in large)
    assert main(["cases", str(tmp_path / "cases.txt"), "--dim", str(dim), "--large"]) == 0
    assert f"\n17 {count} 3 " in (tmp_path / "cases.txt").read_text()


@pytest.mark.slow
def test_only_the_rungs_of_many_balls_catch_a_wrong_far_field():
    *small, bands, _ = fe.default_cases(2, True, large=True)
    options = {"dim": 2, "isotropic": True}
    fe.verify(sound, cases=[*small, bands], **options).assert_passed()
    for make_G in FAULTS.values():
        report = fe.verify(make_G, cases=[*small, bands], **options)
        failed = {check.case for check in report.checks if check.status == "fail"}
        assert failed == {"far field", "1000 balls in two bands"}
