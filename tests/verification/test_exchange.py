"""The files of cases, read here as docs/verify.md describes them."""

from itertools import product

import numpy as np
import pytest

import fem_embed as fe
from fem_embed.cli import main

BOUNDARIES = {None: [], "periodic": ["--boundary", "periodic"]}


def cases_in(path):
    """Each as its number, its conductivity at points, and its exteriors."""
    _, sizes, *lines = path.read_text().splitlines()
    (dim, total), lines = map(int, sizes.split()), iter(lines)

    def rows(count, *shape):
        return np.array([next(lines).split() for _ in range(count)], float).reshape(count, *shape)

    for _ in range(total):
        number, count, exteriors, kind = map(int, next(lines).split()[:4])
        if kind == 1:
            parts = rows(1, dim, dim)[0], rows(count, 2 * dim * (dim + 1) + 1), not exteriors
        else:
            parts = *rows(3, dim), rows(count, dim, dim)
        yield number, {1: particles_at, 2: pixels_at}[kind], parts, rows(exteriors, dim, dim)


def particles_at(points, matrix, table, repeats):
    dim, found = len(matrix), np.tile(matrix, (len(points), 1, 1))
    for row in table:
        center, axes, turn, value, _ = np.split(row, np.cumsum([dim, dim, dim**2, dim**2]))
        offsets = points - center - repeats * np.round(points - center)
        found[np.linalg.norm(offsets @ turn.reshape(dim, dim) / axes, axis=1) < 1] = value.reshape(
            dim, dim
        )
    return found


def pixels_at(points, shape, origin, spacing, values):
    index = ((points - origin) // spacing).astype(int)
    return values[np.ravel_multi_index(index.T, shape.astype(int))]


@pytest.mark.parametrize(
    ("dim", "family", "boundary"), [*product((1, 2, 3), ("ellipsoids", "pixels"), BOUNDARIES)]
)
def test_a_file_holds_its_ladder(dim, family, boundary, tmp_path):
    path, cases = tmp_path / "cases.txt", fe.default_cases(dim, family, boundary)
    options = ["--dim", str(dim), "--family", family, *BOUNDARIES[boundary]]
    assert main(["cases", str(path), *options]) == 0
    points = np.random.default_rng(0).uniform(0 if boundary else -1, 1, (500, dim))
    for case, (_, at, parts, exteriors) in zip(cases, cases_in(path), strict=True):
        assert np.array_equal(at(points, *parts), case.medium(points))
        assert bool(len(exteriors)) != bool(boundary)


@pytest.mark.parametrize(("family", "boundary"), [*product(("balls", "pixels"), BOUNDARIES)])
def test_answers_on_a_line_are_judged(family, boundary, tmp_path, capsys):
    """From the harmonic mean, by the midpoint rule and with the resistances in series."""
    cases, answers = tmp_path / "cases.txt", tmp_path / "answers.txt"
    main(["cases", str(cases), "--dim", "1", "--family", family, *BOUNDARIES[boundary]])
    points, length = (np.arange(200_000)[:, None] + 0.5) / 200_000, 1 if boundary else 2

    def judged(with_resistance):
        lines = ["fem_embed_answers 1"]
        for number, at, parts, exteriors in cases_in(cases):
            drops = 2 * parts[1][:, -1].sum() if at is particles_at and with_resistance else 0
            mean = 1 / (np.mean(1 / at(1 - length * points, *parts)) + drops / length)
            values = [2 * a - a**2 / mean for a in exteriors.ravel()] or [mean]
            lines += [f"{number} {k} {value}" for k, value in enumerate(values, 1)]
        answers.write_text("\n".join(lines))
        return main(["judge", str(cases), str(answers)])

    assert judged(True) == 0
    if family == "balls":
        assert judged(False) == 1 and "the jump in the potential" in capsys.readouterr().out


def test_functions_fit_no_file(tmp_path):
    with pytest.raises(SystemExit):
        main(["cases", str(tmp_path / "cases.txt"), "--dim", "2", "--family", "smooth"])
    assert not any(tmp_path.iterdir())
