"""Judge the file of answers that a solver in another language has written."""

import numpy as np

from ..common.files import PathLike
from ..common.matrices import is_scalar
from ..io.text import PrintedRows, to_float
from .case_files import read_cases, versioned_rows
from .report import Report
from .truth import cache_folder, oracle_for
from .verdicts import FAIL, SKIPPED, Check, compared, value_labels

_HEADER, _LATEST = "fem_embed_answers", 1


def _records(path: PathLike, keys: set[tuple[int, int]], size: int) -> PrintedRows:
    """One row per answer, however the lines are wrapped. A short answer stays short."""
    records: PrintedRows = []
    factor = 1.0
    for number, words in versioned_rows(path, _HEADER, _LATEST)[1]:
        if words[1:] == ["*"] and to_float(words[0]):  # MATLAB's common factor of a matrix
            if not records or len(records[-1][1]) != 2:
                raise ValueError(
                    f"{path}, line {number}: this scale factor would cover the numbers of the "
                    "case and the exterior too; print with fprintf"
                )
            factor = to_float(words[0]) or 1.0
            continue
        for place, word in enumerate(words):
            pair = words[place : place + 2]
            is_key = tuple(map(to_float, pair)) in keys
            last = records[-1][1] if records else None
            if last is None or len(last) >= 2 + size or "".join(last[2:]).lower() == "skip":
                starts = place == 0 or is_key or (place + 1 == len(words) and word.isdecimal())
            else:
                starts = place == 0 and is_key and len(last) > 1 and "".join(pair).isdecimal()
            if starts:
                records.append((number, []))
                factor = 1.0
            value = to_float(word)
            records[-1][1].append(word if factor == 1 or value is None else repr(factor * value))
    return records


def _read_answers(
    path: PathLike, keys: set[tuple[int, int]], size: int
) -> dict[tuple[int, int], list[str]]:
    answers = {}
    for number, words in _records(path, keys, size):
        key = tuple(to_float(word) for word in words[:2])
        if key not in keys:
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
    cases = list(read_cases(cases_path))
    keys = {(k, j + 1) for k, (_, each) in enumerate(cases, 1) for j in range(len(each) or 1)}
    if not any(exteriors or case.boundary for case, exteriors in cases):
        raise ValueError(f"{cases_path} holds no cases")
    dim, verdicts = cases[0][0].dim, []
    answers = _read_answers(answers_path, keys, dim**2)
    for number, (case, exteriors) in enumerate(cases, 1):
        scalar, oracle = all(map(is_scalar, exteriors)), None
        for index, label in enumerate(value_labels(exteriors) * bool(exteriors or case.boundary)):
            words = answers.get((number, index + 1))
            values = np.array([to_float(word) for word in words or ()], dtype=float)
            if words is None:
                verdicts.append(
                    Check(case.name, label, FAIL, cause="no answer; write 'skip' to leave one out")
                )
            elif [word.lower() for word in words] == ["skip"]:
                verdicts.append(Check(case.name, label, SKIPPED, cause="skipped in the file"))
            elif values.size != dim**2 or not np.isfinite(values).all():
                cause = f"expected {dim**2} finite numbers, got {' '.join(words)!r}"
                verdicts.append(Check(case.name, label, FAIL, cause=cause))
            else:
                oracle = oracle or oracle_for(case, exteriors, scalar, rtol, cache_folder(True))
                found = values.reshape(dim, dim)
                verdicts.append(compared(case.name, label, found, oracle.values[index], rtol))
    return Report(dim, rtol, tuple(verdicts))
