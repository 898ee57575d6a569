"""The outcome of a verification."""

from collections import Counter
from dataclasses import asdict, dataclass
from typing import Any

from ..common.display import table
from ..common.files import PathLike, json_text, read_json, write_text
from .convergence import TOO_COARSE, Convergence, convergence_table, figure_text, plot_convergence
from .hints import hint_for
from .verdicts import FAIL, INCONCLUSIVE, PASS, SKIPPED, STATUSES, Check

_FORMAT = "report", 2


def _table(checks: list[Check]) -> str:
    rows = [
        (c.case, c.name, c.status, figure_text(c.deviation), figure_text(c.uncertainty), c.cause)
        for c in checks
    ]
    return table(("case", "check", "status", "deviation", "oracle error", "cause"), rows)


@dataclass(frozen=True)
class Report:
    """All checks of a run, in order. It prints as a table, and is true only if it passed.

    With `resolutions`, `convergence` holds an entry for each case that the solver answered.
    """

    dim: int
    rtol: float
    checks: tuple[Check, ...]
    convergence: tuple[Convergence, ...] = ()

    @property
    def passed(self) -> bool:
        """Whether some check passed, and every other one passed or was skipped."""
        statuses = {check.status for check in self.checks}
        return PASS in statuses and statuses <= {PASS, SKIPPED}

    @property
    def first_failure(self) -> Check | None:
        """The first check that failed."""
        return next((check for check in self.checks if check.status == FAIL), None)

    @property
    def skipped(self) -> list[str]:
        """The names of the cases on which every check was skipped."""
        tried = {check.case for check in self.checks if check.status != SKIPPED}
        return [name for name in dict.fromkeys(c.case for c in self.checks) if name not in tried]

    def assert_passed(self, allow_skips: bool = True) -> None:
        """Raise an `AssertionError` that lists what did not pass.

        Without `allow_skips`, a skipped check counts as one that did not pass.
        """
        __tracebackhide__ = True
        refused = (FAIL, INCONCLUSIVE) if allow_skips else (FAIL, INCONCLUSIVE, SKIPPED)
        listed = [check for check in self.checks if check.status in refused]
        if listed or not self.passed:
            summary = self._summary()
            if self.passed:
                summary = f"NOT {summary}, and no skips are allowed"
            raise AssertionError(
                f"{summary}\n{self._hint()}{_table((listed or list(self.checks))[:20])}"
            )

    def plot(self, ax: Any = None) -> Any:
        """Draw each case's error against the resolution, with its observed rate."""
        if not self.convergence:
            raise ValueError("there are no errors to plot; pass resolutions= to verify")
        return plot_convergence(self.convergence, self.rtol, ax)

    def save(self, path: PathLike) -> None:
        """Write the report as JSON."""
        write_text(path, report_json(self))

    @classmethod
    def load(cls, path: PathLike) -> "Report":
        """Read what `save` wrote."""
        with read_json(path, *_FORMAT) as stored:
            checks = [Check(**_floats(c, "deviation", "uncertainty")) for c in stored["checks"]]
            trends = [_floats(row, "uncertainty", "rate") for row in stored.get("convergence", ())]
            for row in trends:
                row["errors"] = tuple(e if e is None else float(e) for e in row["errors"])
                row["resolutions"] = tuple(row["resolutions"])
            convergence = tuple(Convergence(**row) for row in trends)
            return cls(stored["dim"], stored["rtol"], tuple(checks), convergence)

    def _summary(self) -> str:
        counts, first = Counter(check.status for check in self.checks), self.first_failure
        tally = ", ".join(f"{counts[status]} {status}" for status in STATUSES)
        if first:
            tally += f"; first failure: {first.case!r}, {first.name}"
        if skipped := len(self.skipped):
            total = len({check.case for check in self.checks})
            tally += "; MOST RUNGS WERE SKIPPED:" if 2 * skipped > total else "; rungs skipped:"
            tally += f" {skipped} of {total}"
        return f"{'PASSED' if self.passed else 'NOT PASSED'} at rtol {self.rtol:g}: {tally}"

    def _hint(self) -> str:
        """A rung on which the solver is only too coarse points at no fault."""
        coarse = {row.case for row in self.convergence if row.verdict == TOO_COARSE}
        failures = [check for check in self.checks if check.status == FAIL]
        first = next((check for check in failures if check.case not in coarse), None)
        if first is None:
            return "Hint: every failure still shrinks, so raise the resolution.\n" * bool(failures)
        which = "" if first is failures[0] else f" that no resolution explains, {first.case!r}"
        hint = hint_for(first.case, first.name)
        return hint and f"Hint for the first failure{which}: look at {hint}.\n"

    def __bool__(self) -> bool:
        return self.passed

    def __repr__(self) -> str:
        trends = f"\n{convergence_table(self.convergence)}\n" if self.convergence else ""
        return f"{_table(list(self.checks))}\n{trends}{self._hint()}{self._summary()}"


def _floats(row: dict[str, Any], *names: str) -> dict[str, Any]:
    """Infinity is stored as text."""
    return row | {name: float(row[name]) for name in names if row[name] is not None}


def report_json(report: Report) -> str:
    content = {"dim": report.dim, "rtol": report.rtol, "passed": report.passed}
    rows = {name: [*map(asdict, getattr(report, name))] for name in ("checks", "convergence")}
    return json_text(*_FORMAT, content | rows)
