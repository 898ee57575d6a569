"""Control variates have the expectation zero, cut the variance, and keep their intervals valid."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import fem_embed as fe
from fem_embed.media.medium import law_of
from fem_embed.studies.settings import Settings
from fem_embed.studies.statistics import mean_of, stacked

DISCS = partial(fe.random_particles, 2, size=[9, 12], fraction=0.3, conductivity=10.0)
MAKERS = {
    "layers": partial(fe.random_checkerboard, 1, size=12, values=[1, 4, 9]),
    "board": partial(
        fe.random_checkerboard, 2, size=[5, 8], values=[0, 1, 9], probabilities=[0.1, 0.6, 0.3]
    ),
    "field": partial(fe.lognormal_field, 2, size=[4, 5], correlation_length=1.5, log_std=1),
    "discs": partial(DISCS, radius=1),
}


def controls(make, seed, boundary="periodic", size=None):
    medium = make(seed=seed)
    return Settings(0.1, boundary).job(medium, size, seed, {}, law_of(medium)).controls


@pytest.mark.filterwarnings("ignore:the window is")
@pytest.mark.parametrize("name", MAKERS)
def test_their_expectation_is_zero_under_each_weight(name):
    samples = [controls(MAKERS[name], seed, ["embedded", "mixed"], 3.7) for seed in range(250)]
    for weight in ("window", "filter", "box"):
        values = np.array([each[weight].values for each in samples])
        assert values[:, 0].any()
        assert (np.abs(values.mean(axis=0)) <= 4 * stats.sem(values)).all()


def expected_harmonic_mean(cells, low, high):
    counts = np.arange(cells + 1)
    return stats.binom.pmf(counts, cells, 0.5) @ (cells / (counts / low + (cells - counts) / high))


@pytest.fixture(scope="module")
def cells():
    make = partial(fe.random_checkerboard, 1, size=16, values=[1, 9])
    values = np.array([stats.hmean(make(seed=seed).values) for seed in range(1500)])
    return values, [controls(make, seed)["box"] for seed in range(1500)]


@pytest.mark.parametrize("count", [8, 12, 20])
def test_intervals_hold_for_few_samples(cells, count):
    (values, own), rng, held, widths = cells, np.random.default_rng(0), [], []
    for _ in range(300):
        chosen = rng.choice(1500, count, replace=False)
        mean = mean_of(values[chosen], stacked([own[k] for k in chosen], 1, as_scalars=True))
        held.append(abs(mean.value - expected_harmonic_mean(16, 1, 9)) <= mean.half_width(0.95))
        widths.append(mean.stderr / stats.sem(values[chosen]))
    assert np.mean(held) >= 0.91 and np.median(widths) < 0.6


def test_an_ensemble_of_fields_gains_a_digit(tmp_path):
    """In 1D a cell's value is one over the mean of 1/a, whose variance follows from the law."""
    make = partial(fe.lognormal_field, 1, size=100, correlation_length=1, log_std=0.3)
    options = {"samples": 24, "seed": 0, "boundary": "periodic", "confidence": 0.999}
    study = fe.ensemble(lambda seed: make(seed=seed), **options)
    variance = np.expm1(0.09 * np.exp(-(np.arange(-50, 50, 0.25) ** 2))).mean()
    low, high = study.controlled.interval["A"]
    assert low < np.exp(-0.045) * (1 + variance) < high
    assert study.controlled.stderr["A"] < study.stderr["A"] / 8
    study.save(tmp_path / "study.json")
    assert fe.Ensemble.load(tmp_path / "study.json").controlled.mean == study.controlled.mean


def test_a_caller_who_rejects_media_gets_the_plain_statistics():
    def mostly_poor(seed):
        media = (
            fe.random_checkerboard(1, size=20, values=[1, 9], seed=seed + k) for k in range(999)
        )
        return next(medium for medium in media if (medium.values == 1).sum() > 12)

    study = fe.ensemble(mostly_poor, samples=24, seed=0, boundary="periodic")
    assert study.controlled.mean == study.mean and study.mean["A"] < 1.6
