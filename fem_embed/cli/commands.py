"""Arguments, output and exit codes: 0 for success, 1 for a missed target, 2 for bad input."""

import argparse
import io
import sys
import warnings
from collections.abc import Sequence
from dataclasses import asdict

from ..common import AccuracyWarning, MeshingError, SolverError, __version__, checks
from ..common.display import table
from ..common.files import json_text
from ..verification import exchange
from ..verification.case_files import fits_first_version, write_cases
from ..verification.ladders import default_cases
from ..verification.report import report_json
from ..verification.validation import validation_rows
from .running import run_case


def _validate(arguments: argparse.Namespace) -> bool:
    rows = list(validation_rows())
    passed = all(row.passed for row in rows)
    if arguments.json:
        verdicts = [asdict(row) | {"passed": row.passed} for row in rows]
        print(json_text("validation", 1, {"passed": passed, "checks": verdicts}), end="")
        return passed
    lines = [
        (
            row.case,
            row.quantity,
            row.solver,
            f"{row.computed:.10f}",
            f"{row.exact:.10f}",
            f"{row.error:.1e}",
            f"{row.tolerance:.1e}",
            "" if row.rate is None else f"{row.rate:.2f} ({row.expected_rate or 'too coarse'})",
            "ok" if row.passed else "FAILED",
        )
        for row in rows
    ]
    header = "case", "quantity", "solver", "computed", "expected", "error", "allowed"
    print(table((*header, "rate (theory)", ""), lines))
    print(f"{sum(row.passed for row in rows)} of {len(rows)} checks passed")
    return passed


def _cases(arguments: argparse.Namespace) -> bool:
    family, isotropic = arguments.family or "balls", arguments.isotropic
    cases = default_cases(
        arguments.dim, isotropic, arguments.boundary, family=family, large=arguments.large
    )
    if arguments.family is None:  # a program may read only version 1
        cases = [*filter(fits_first_version, cases)] or cases
    write_cases(arguments.file, cases, isotropic)
    return True


def _judge(arguments: argparse.Namespace) -> bool:
    report = exchange.judge(
        arguments.cases, arguments.answers, checks.proper_fraction("--rtol", arguments.rtol)
    )
    print(report_json(report).rstrip() if arguments.json else report)
    return report.passed


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="fem-embed", description="Effective conductivities, with error bars."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(required=True, metavar="command")
    validate = commands.add_parser("validate", help="check both solvers against closed forms")
    validate.set_defaults(action=_validate)
    run = commands.add_parser("run", help="run the window, box, study or bulk value of a TOML file")
    run.add_argument("file", help="the case, such as case.toml")
    run.set_defaults(action=lambda arguments: run_case(arguments.file))
    cases = commands.add_parser("cases", help="write the verification cases for another program")
    cases.add_argument("file", help="the file to write")
    cases.add_argument("--dim", type=int, choices=(1, 2, 3), required=True)
    cases.add_argument(
        "--family",
        choices=("balls", "ellipsoids", "pixels"),
        help="the whole ladder of these media (default: the plain balls, in version 1 of the file)",
    )
    cases.add_argument("--boundary", choices=("periodic",), help="write cells in place of windows")
    cases.add_argument("--isotropic", action="store_true", help="use multiples of I only")
    cases.add_argument("--large", action="store_true", help="add the rungs of many balls")
    cases.set_defaults(action=_cases)
    judge = commands.add_parser("judge", help="judge the values that another program wrote")
    judge.add_argument("cases", help="the file that 'fem-embed cases' wrote")
    judge.add_argument("answers", help="the file that your program wrote")
    judge.add_argument("--rtol", type=float, default=1e-3, help="the allowed error (default: 1e-3)")
    judge.set_defaults(action=_judge)
    for command in (validate, judge):
        command.add_argument("--json", action="store_true", help="print JSON instead of a table")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AccuracyWarning)  # the printed result says the same
            return 0 if arguments.action(arguments) else 1
    except (ValueError, TypeError, OSError, ImportError, MeshingError, SolverError) as error:
        print(f"fem-embed: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130
