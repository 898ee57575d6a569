"""`bulk` against exact bulk values, on each of its ways."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_embed as fe
from fem_embed.studies.samples import Job
from fem_embed.upscaling.sources import Cells
from testbed.support import relative, tensor

LAYERS = partial(fe.random_checkerboard, 1, values=[1, 9])


def holds(found, exact, rtol=1.0):
    exact = exact * np.eye(len(found.A)) if np.ndim(exact) == 0 else exact
    low, high = found.interval
    return (low <= exact).all() and (exact <= high).all() and found.error <= rtol


def quietly(*arguments, **options):
    with pytest.warns(fe.AccuracyWarning):
        found = fe.bulk(*arguments, **options)
    assert not found.converged
    return found


@pytest.fixture(scope="module")
def layers():
    return fe.bulk(LAYERS, rtol=5e-3)


def test_layers_and_their_budget(layers, tmp_path):
    assert layers.converged and holds(layers, 1.8, 5e-3)
    assert list(layers.budget) == ["discretisation", "size", "sampling"]
    assert sum(layers.budget.values()) == layers.error and layers.budget["size"] > 0
    layers.save(tmp_path / "bulk.json")
    assert repr(fe.Bulk.load(tmp_path / "bulk.json")) == repr(layers)


@settings(max_examples=6)
@given(st.floats(0.1, 0.9), st.floats(-3, 3), st.sampled_from([1e-9, 1, 1e6]))
def test_any_layers(share, exponent, unit):
    values, shares = unit * np.array([1, 10**exponent]), [share, 1 - share]
    make = partial(fe.random_checkerboard, 1, values=values, probabilities=shares)
    assert holds(fe.bulk(make, rtol=2e-2, confidence=0.999), 1 / (shares @ (1 / values)), 2e-2)


@pytest.mark.slow
def test_the_interval_holds_as_often_as_it_claims():
    held = [holds(fe.bulk(LAYERS, rtol=2e-2, seed=seed), 1.8, 2e-2) for seed in range(40)]
    assert sum(held) >= 36


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "exact"),
    [
        (partial(fe.random_checkerboard, 2, values=[1, 9]), 3.0),
        (partial(fe.lognormal_field, 2, correlation_length=3e-6, log_std=1, median=0.2), 0.2),
    ],
)
def test_self_dual_media(make, exact):
    assert holds(fe.bulk(make, rtol=2e-2), exact, 2e-2)


def test_a_rare_phase_is_not_missed():
    make = partial(fe.random_checkerboard, 1, values=[1, 1e-3], probabilities=[0.999, 0.001])
    assert holds(fe.bulk(make, rtol=5e-2), 1 / 1.999, 5e-2)


def test_slopes_from_wild_small_samples_are_dropped():
    shares = [0.2, 0.75, 0.05]
    make = partial(fe.random_checkerboard, 1, values=[1, np.inf, 1e-2], probabilities=shares)
    assert holds(fe.bulk(make, rtol=5e-2, seed=1), 1 / 5.2, 5e-2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fem_embed.AccuracyWarning")
def test_a_heavy_tail_gets_a_wide_interval():
    make = partial(fe.lognormal_field, 1, correlation_length=1, log_std=3)
    found = [fe.bulk(make, rtol=0.25, seed=seed, max_unknowns=3 * 10**6) for seed in range(4)]
    assert all(holds(each, np.exp(-4.5), 10) for each in found)


def test_a_generator_whose_small_cells_are_empty():
    def boolean_model(size, seed):
        rng = np.random.default_rng(seed)
        return fe.Particles(size * rng.random((rng.poisson(size / 4), 1)), 1.0, 2.0, box=size)

    covered = 1 - np.exp(-0.5)
    assert holds(fe.bulk(boolean_model, rtol=5e-2), 1 / (1 - covered / 2), 5e-2)


@pytest.mark.parametrize("large", [20.0, 200.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_first_cells_hold_the_rare_large_bodies(large, seed):
    """They have half of the volume. Smaller cells lack them, or fail because they do not fit."""
    radii = [1.0] * int(large) + [large]
    make = partial(fe.random_particles, 1, radius=radii, fraction=0.6, conductivity=2.0)
    cells = Cells(make, None, seed)
    drawn = np.concatenate([make(size=cells.first_size, seed=k).radii.ravel() for k in range(10)])
    assert drawn[drawn > 1].sum() / drawn.sum() == pytest.approx(0.5, abs=0.2)


def test_radii_that_spread_too_widely_are_refused(no_meshing):
    make = partial(fe.random_particles, 3, radius=[1] * 999 + [10], fraction=0.1, conductivity=2.0)
    with pytest.raises(fe.TooLargeError, match="differ so much in size"):
        fe.bulk(partial(make, law="sequential"))


def test_cells_of_continuous_fibres_have_the_fraction_that_was_asked_for():
    fibres = {"radius": 1, "length": np.inf, "orientation": "aligned", "conductivity": 2.0}
    cells = Cells(partial(fe.random_fibres, fraction=0.3, **fibres), None, 0)
    for size in (cells.first_size, cells.fitted(cells.growth * cells.first_size)):
        assert len(cells.medium(size, 1).radii) * np.pi / size**2 == pytest.approx(0.3)


@pytest.mark.parametrize(("depth", "power"), [(0.3, 0.5), (0.2, 0.6), (1, 0.3)])
def test_a_bias_that_falls_slowly_is_measured(depth, power):
    """Each sample has a skin of good layers, which grows with a power of the size."""

    def skinned(size, seed):
        values = np.random.default_rng(seed).uniform(0.99, 1.01, size) ** -1
        values[: round(depth * size**power)] = 1e3
        return fe.Grid(values)

    found = fe.bulk(skinned, rtol=2e-2, size=16)
    assert holds(found, 1.0, 2e-2) and found.budget["size"] > 3 * found.budget["sampling"]


def test_any_executor_gives_the_same_numbers(layers):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with ProcessPoolExecutor(2) as processes, ThreadPoolExecutor(3) as threads:
        found = [fe.bulk(LAYERS, rtol=5e-3, executor=each) for each in (processes, threads)]
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        found.append(fe.bulk(LAYERS, rtol=5e-3, executor=client.get_executor()))
    assert all((each.A, each.budget) == (layers.A, layers.budget) for each in found)


def test_an_interrupted_run_resumes(layers, tmp_path, monkeypatch, capsys):
    run, seeds, total = Job.run, [], sum(step.samples for step in layers.history)

    def interrupted(job):
        seeds.append(job.seed)
        if len(seeds) == total - 1:
            raise KeyboardInterrupt
        return run(job)

    monkeypatch.setattr(Job, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        fe.bulk(LAYERS, rtol=5e-3, folder=tmp_path)
    assert holds(fe.Bulk.load(tmp_path), 1.8) and not fe.Bulk.load(tmp_path).converged
    resumed = fe.bulk(LAYERS, rtol=5e-3, folder=tmp_path, progress=True)
    assert repr(resumed) == repr(layers) and len(seeds) == total + 1
    assert "goal=0.005" in capsys.readouterr().err
    with pytest.raises(ValueError, match="different study"):
        fe.bulk(partial(LAYERS, values=[1, 8]), rtol=5e-3, folder=tmp_path)


def test_a_tolerance_out_of_reach_says_so_early():
    found = quietly(LAYERS, rtol=1e-8)
    assert "out of reach" in found.message and holds(found, 1.8, 2e-2) and found.unknowns < 1e6


def test_a_periodic_medium_gets_one_cell():
    found = fe.bulk(fe.lattice("square", 0.4, 10.0), rtol=1e-5)
    assert found.method == "periodic cell" and holds(found, fe.analytic.SQUARE_ARRAY, 1e-5)
    assert found.budget["size"] == found.budget["sampling"] == 0
    assert holds(fe.bulk(fe.Uniform(tensor([1, 3]), 2)), tensor([1, 3]), 1e-9)
    assert "single realisation" in fe.bulk(LAYERS(size=50, seed=0)).message


@pytest.mark.parametrize("box", [80, None])
def test_a_large_array_gets_filtered_windows(box):
    centers = 1e3 + np.indices((80, 80)).reshape(2, -1).T
    found = fe.bulk(fe.Particles(centers, (0.4 / np.pi) ** 0.5, 10.0, box=box), rtol=1e-2)
    assert found.method == "filtered windows" and holds(found, fe.analytic.SQUARE_ARRAY, 1e-2)


def test_a_function_gets_filtered_windows():
    waves = fe.Field(lambda x: 2 + np.sin(x[:, 0]), 1)
    assert holds(fe.bulk(waves, size=20), 3**0.5, 1e-2)


def scan(side, seed=0):
    field = fe.lognormal_field(2, size=64, correlation_length=1, log_std=0.5, seed=seed)
    return fe.Grid(field.values[:side, :side], spacing=1e-6, origin=[5, -7])


def test_a_scan_learns_what_size_it_needs():
    small = quietly(scan(64), rtol=5e-2)
    assert holds(small, 1.0) and "too small" in small.message
    assert 64e-6 < small.required_size < 256e-6
    large = fe.bulk(scan(256), rtol=5e-2)
    assert holds(large, 1.0, 5e-2) and "large enough" in large.message
    assert 0.5 < large.required_size / small.required_size < 2


def test_tilted_layers_in_a_scan_keep_their_axes():
    x, y = np.indices((96, 96))
    stripes = 1.0 + 3 * ((x + y) % 8 < 4)
    exact = fe.supercell(fe.Grid(stripes[:8, :8], periodic=True)).A
    found = fe.bulk(fe.Grid(stripes), rtol=5e-2)
    assert holds(found, exact, 5e-2) and abs(exact[0, 1]) > 0.3


@pytest.mark.slow
def test_a_slab_of_one_voxel():
    values = np.random.default_rng(0).choice([1.0, 2.0], (1, 40, 40))
    assert holds(fe.bulk(fe.Grid(values), rtol=5e-2), np.diag([1.5, 2**0.5, 2**0.5]), 5e-2)


def test_a_graded_sample_is_not_representative():
    found = quietly(fe.Grid(scan(64).values * np.geomspace(1, 100, 64)), rtol=5e-2)
    assert found.error > 0.3 and found.required_size > 10 * 64


def test_tiles_without_a_path_count_as_zero():
    channels = np.zeros((32, 32))
    channels[:, 4:6] = channels[:, 20:22] = 1
    found = quietly(fe.Grid(channels))
    assert relative(found.A, np.diag([1 / 8, 0])) < 1e-6
    assert found.tortuosity == pytest.approx([1, np.inf])
    assert [step.samples for step in found.history] == [16, 4, 1]
    with pytest.raises(fe.NoAnswerError):
        fe.bulk(fe.Grid(np.pad(np.ones((4, 4)), 6)))


@pytest.mark.parametrize(
    ("given", "options", "message"),
    [
        (3.0, {}, "must be a medium"),
        (LAYERS, {"rtol": 0}, "rtol"),
        (LAYERS, {"confidence": 95}, "confidence"),
        (lambda size, seed: LAYERS(size=size, seed=1), {}, "ignores its seed"),
        (lambda size, seed: LAYERS(size=20, seed=seed), {}, "ignores size"),
        (lambda seed: LAYERS(size=20, seed=seed), {}, "unexpected keyword argument 'size'"),
        (lambda size, seed: np.ones(3), {}, "must return a medium"),
        (fe.Field(lambda x: 1 + x[:, 0] ** 2, 1), {}, "size must give"),
        (fe.lattice("square", 0.4, 10.0), {"size": 3}, "size does not apply"),
        (fe.Grid(np.ones((8, 8))), {"size": 9}, "exceeds the sample"),
    ],
)
def test_bad_input(given, options, message, no_meshing):
    with pytest.raises((ValueError, TypeError), match=message):
        fe.bulk(given, **options)
