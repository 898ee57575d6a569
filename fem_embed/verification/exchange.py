"""Plain-text files of cases and answers, for solvers in other languages."""

from collections.abc import Iterator

import numpy as np

from .._files import PathLike, as_path, write_text
from .._text import read_lines, to_float
from .._types import Array
from .cases import Case
from .report import FAIL, SKIPPED, Check, Report, compared
from .truth import cache_folder, truth
from .verify import exterior_label

_CASES, _ANSWERS, _VERSION = "fem_embed_cases", "fem_embed_answers", "1"
Rows = list[tuple[int, list[str]]]


def write_cases(path: PathLike, cases: list[Case], isotropic: bool) -> None:
    lines = [f"{_CASES} {_VERSION}", f"{cases[0].dim} {len(cases)}"]
    for number, case in enumerate(cases, 1):
        exteriors, name = case._exteriors(isotropic), "_".join(case.name.replace(",", "").split())
        lines.append(f"{number} {len(case.radii)} {len(exteriors)} {case.matrix!r} {name}")
        rows = [
            *np.c_[case.centers, case.radii, case.conductivity],
            *(A.ravel() for A in exteriors),
        ]
        lines += [" ".join(map(repr, row.tolist())) for row in rows]
    write_text(path, "\n".join(lines) + "\n")


def _rows(path: PathLike, kind: str) -> Rows:
    lines = [line.partition("#")[0].replace(",", " ").split() for line in read_lines(as_path(path))]
    rows = [(number, words) for number, words in enumerate(lines, 1) if words]
    if not rows or rows[0][1][0] != kind:
        raise ValueError(f"{path} must begin with the line '{kind} {_VERSION}'")
    if rows[0][1][1:] != [_VERSION]:
        raise ValueError(
            f"{path} has format version {' '.join(rows[0][1][1:])!r}; this release reads {_VERSION}"
        )
    return rows[1:]


def _read_cases(path: PathLike) -> Iterator[tuple[Case, list[Array]]]:
    rows = iter(_rows(path, _CASES))

    def take(count: int) -> tuple[Array, list[str]]:
        number, words = next(rows, (0, []))
        values = [to_float(word) for word in words[:count]]
        if len(values) < count or None in values:
            raise ValueError(
                f"{path}, {f'line {number}' if number else 'at its end'}: expected {count} numbers"
            )
        return np.array(values), words[count:]

    dim, total = take(2)[0].astype(int)
    for _ in range(total):
        (number, balls, count, matrix), name = take(4)
        table = np.array([take(dim + 2)[0] for _ in range(int(balls))]).reshape(-1, dim + 2)
        label = " ".join([f"{number:.0f}", *name]).replace("_", " ")
        case = Case(label, table[:, :dim], table[:, dim], table[:, dim + 1], matrix)
        yield case, [take(dim * dim)[0].reshape(dim, dim) for _ in range(int(count))]


def _read_answers(
    path: PathLike, expected: set[tuple[int, int]]
) -> dict[tuple[int, int], list[str]]:
    answers = {}
    for number, words in _rows(path, _ANSWERS):
        key = tuple(to_float(word) for word in words[:2])
        if key not in expected:
            raise ValueError(
                f"{path}, line {number}: {' '.join(words[:2])!r} is no known case and exterior"
            )
        if key in answers:
            raise ValueError(
                f"{path}, line {number}: case {words[0]}, exterior {words[1]} is answered twice"
            )
        answers[key] = words[2:]
    return answers  # type: ignore[return-value]


def judge(cases_path: PathLike, answers_path: PathLike, rtol: float) -> Report:
    cases = list(_read_cases(cases_path))
    keys = {(k, j + 1) for k, (_, exteriors) in enumerate(cases, 1) for j in range(len(exteriors))}
    if not keys:
        raise ValueError(f"{cases_path} holds no cases")
    answers, checks = _read_answers(answers_path, keys), []
    for number, (case, exteriors) in enumerate(cases, 1):
        scalar, oracle = all(exterior_label(A).endswith("I)") for A in exteriors), None
        for index, A in enumerate(exteriors):
            label, words = exterior_label(A), answers.get((number, index + 1))
            values = np.array([to_float(word) for word in words or ()], dtype=float)
            if words is None:
                checks.append(
                    Check(case.name, label, FAIL, cause="no answer; write 'skip' to leave one out")
                )
            elif [word.lower() for word in words] == ["skip"]:
                checks.append(Check(case.name, label, SKIPPED, cause="skipped in the file"))
            elif values.size != A.size or not np.isfinite(values).all():
                cause = f"expected {A.size} finite numbers, got {' '.join(words)!r}"
                checks.append(Check(case.name, label, FAIL, cause=cause))
            else:
                oracle = oracle or truth(case, exteriors, scalar, rtol, cache_folder(True))
                checks.append(
                    compared(case.name, label, values.reshape(A.shape), oracle.G[index], rtol)
                )
    return Report(cases[0][0].dim, rtol, tuple(checks))
