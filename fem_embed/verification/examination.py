"""The checks of one solver on one case."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from ..bounds.enclosure import size_of
from ..common import Array, MeshingError, NoAnswerError, SolverError, TooLargeError
from ..common.matrices import is_scalar, symmetric
from ..drivers.estimates import NAMES, EffectiveMatrices, search
from .cases import Case, generic_turn
from .convergence import Convergence, convergence_of
from .solver import Solver, SolverFault
from .truth import Oracle, oracle_for
from .verdicts import FAIL, INCONCLUSIVE, PASS, Check, compared, judged, unproved, value_labels

Make = Callable[[Case], Any]
Step = tuple[str, Callable[[str], Check]]
_DRIVER_SHARE, _LEAST_DRIVER_RTOL = 0.1, 1e-11  # of rtol; differences of G allow no less
_SEARCH_MARGIN = 2.0  # a root may be off by so many times its residual
_ORACLE_ERRORS = MeshingError, NoAnswerError, SolverError, TooLargeError


class Examination:
    """What is asked of any case, and all that is asked of a cell."""

    def __init__(
        self, make: Make, case: Case, isotropic: bool, rtol: float, folder: Path | None
    ) -> None:
        self.make, self.case, self.rtol, self.folder = make, case, rtol, folder
        self.exteriors, self.scalar = case._exteriors(isotropic), isotropic or not case.anisotropic
        self.solver, self.labels = Solver(make, case), value_labels(self.exteriors)
        self._breakdown: SolverFault | None = None

    @cached_property
    def oracle(self) -> Oracle:
        """It never runs for a case that the solver skips."""
        return oracle_for(self.case, self.exteriors, self.scalar, self.rtol, self.folder)

    def _ask(self, question: Callable[[Oracle], Any]) -> Any:
        if self._breakdown is None:
            try:
                return question(self.oracle)
            except _ORACLE_ERRORS as error:
                self._breakdown = SolverFault(INCONCLUSIVE, f"the oracle has no answer: {error}")
        raise self._breakdown

    def _answer(self, solver: Solver, index: int) -> Array:
        return solver.G(self.exteriors[index]) if self.exteriors else solver.A()

    def _further_steps(self) -> list[Step]:
        return [("symmetry", self._symmetry)] * (self.case.dim > 1)

    def checks(self) -> Iterator[Check]:
        steps: list[Step] = [(name, partial(self._value, k)) for k, name in enumerate(self.labels)]
        for name, step in steps + self._further_steps():
            yield self._outcome(name, step)
        if self.solver.offers_corrector:
            try:
                yield from self._fields()
            except SolverFault as fault:
                yield Check(self.case.name, "corrector", fault.args[0], cause=fault.args[1])

    def _outcome(self, name: str, step: Callable[[str], Check]) -> Check:
        try:
            return step(name)
        except SolverFault as fault:
            return Check(self.case.name, name, fault.args[0], cause=fault.args[1])

    def _value(self, index: int, label: str) -> Check:
        found, truths = self._answer(self.solver, index), self._ask(lambda oracle: oracle.values)
        return compared(self.case.name, label, found, truths[index], self.rtol)

    def _answered(self) -> list[int]:
        """The values that the solver implements; it is held to the identities on those."""
        self._answer(self.solver, 0)
        result = []
        for index in range(len(self.labels)):
            try:
                self._answer(self.solver, index)
                result.append(index)
            except SolverFault as fault:
                if fault.args[0] == FAIL:
                    raise
        return result

    def _identity(self, label: str, defects: list[float], cause: str) -> Check:
        """Each defect is the least error that explains a miss, relative to the solver's own values.

        Those may be larger than the true ones by `rtol`.
        """
        return judged(self.case.name, label, max(defects) * (1 - self.rtol), 0.0, self.rtol, cause)

    def _symmetry(self, label: str) -> Check:
        values = [self._answer(self.solver, index) for index in self._answered()]
        defects = [size_of(G - G.T) / (2 * size_of(G) or 1.0) for G in values]
        return self._identity(label, defects, f"{self.labels[0][0]} is not symmetric")

    def _fields(self) -> Iterator[Check]:
        """At the first exterior, or at the last that is anisotropic."""
        tilted = [k for k in self._answered() if k and not is_scalar(self.exteriors[k])]
        index = max(tilted, default=0)
        ways = self.solver.gradients(self.exteriors[index : index + 1])
        if (samples := self._ask(lambda oracle: oracle.field(index))) is None:
            return
        truth = self._ask(lambda oracle: oracle.values)[index]

        def judge(gradient: Callable[[Array], Array], label: str) -> Check:
            """An error of `rtol` in energy is one of its root in the norm. Ours is at most the
            width of the bounds, by Prager and Synge's identity."""
            norms = samples.distance(self.case, gradient(samples.points))
            distance, doubt = np.divide(norms, math.sqrt(size_of(truth.value) or 1.0)).tolist()
            doubt += math.sqrt(2 * truth.error)
            cause = f"the field is off by {distance:.2g} in the energy norm"
            check = judged(self.case.name, label, distance, doubt, math.sqrt(self.rtol), cause)
            check = replace(check, deviation=distance**2, uncertainty=doubt**2)
            return check if truth.guaranteed else unproved(check)

        for name, gradient in ways.items():
            yield self._outcome(name, partial(judge, gradient))

    def convergence(self, coarser: list[Make], resolutions: list[float]) -> Convergence | None:
        """None if the finest resolution, or the oracle, has no answer."""
        try:
            indices, truths = self._answered(), self._ask(lambda oracle: oracle.values)
        except SolverFault:
            return None

        def answers(solver: Solver) -> Array | None:
            try:
                return np.array([self._answer(solver, index) for index in indices])
            except SolverFault:
                return None

        found = [*(answers(Solver(make, self.case)) for make in coarser), answers(self.solver)]
        own = [truths[index] for index in indices]
        return convergence_of(self.case.name, resolutions, found, own, self.rtol)


class WindowExamination(Examination):
    def _further_steps(self) -> list[Step]:
        steps: list[Step] = [(name, partial(self._estimate, name)) for name in NAMES]
        steps += [*super()._further_steps(), ("concavity", self._concavity)]
        turned = self.case._turned(generic_turn(self.case.dim).T) if self.case.dim > 1 else None
        return steps + ([("rotation", partial(self._rotation, turned))] if turned else [])

    @property
    def _search_rtol(self) -> float:
        return max(_DRIVER_SHARE * self.rtol, _LEAST_DRIVER_RTOL)

    @cached_property
    def _estimates(self) -> EffectiveMatrices:
        case = self.case
        try:
            return search(self.solver.G, case.dim, case.bounds, self.scalar, self._search_rtol)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise SolverFault(INCONCLUSIVE, f"our search broke down on this G: {error}") from None

    def _estimate(self, name: str, label: str) -> Check:
        found = self._estimates
        against = partial(compared, self.case.name, label, getattr(found, name))
        truth = self._ask(lambda oracle: oracle.estimates)[name]
        check = against(truth, self.rtol)
        if not truth.guaranteed:
            proved = self._ask(lambda oracle: oracle.enclosure(name, insist=check.status != PASS))
            # An enclosure that is too wide to decide leaves a pass to the estimate.
            if proved and (check.status, against(proved, self.rtol).status) != (PASS, INCONCLUSIVE):
                truth, check = proved, against(proved, self.rtol)
        if ("A1" if name == "A2" else name) in found.message:
            return unproved(check, f"our search did not converge: {found.message}")
        if check.status == PASS:
            return check
        if name in ("A1", "A2") and not self._has_wrong_value():
            return unproved(check, "A1 comes from differences, which magnify the noise in G")
        if against(truth, self.rtol + _SEARCH_MARGIN * self._search_rtol).status != FAIL:
            return unproved(check, "the tolerance of our search could decide it")
        return check

    def _has_wrong_value(self) -> bool:
        return any(
            self._value(index, "").status == FAIL
            for index, A in enumerate(self.exteriors)
            if self.solver.has_answered(A)
        )

    def _concavity(self, label: str) -> Check:
        """If no entry of E exceeds e, then v·Ev is at most e |v|₁²."""
        (*others, last), G = (self.exteriors[k] for k in self._answered()), self.solver.G
        defects = [0.0]
        for A in others:
            middle, ends = G((A + last) / 2), (G(A), G(last))
            excesses, ways = np.linalg.eigh(symmetric((ends[0] + ends[1]) / 2 - middle))
            scale = size_of(middle) + sum(map(size_of, ends)) / 2
            defects.append(float((excesses / np.abs(ways).sum(axis=0) ** 2).max() / (scale or 1.0)))
        return self._identity(label, defects, "G lies below a chord")

    def _rotation(self, case: Case, label: str) -> Check:
        """Turning a matrix of errors can gather several of them in one entry."""
        A, turn = self.exteriors[self._answered()[-1]], generic_turn(case.dim).T
        turned_A = A if is_scalar(A) else symmetric(turn @ A @ turn.T)
        G, turned = self.solver.G(A), Solver(self.make, case).G(turned_A)
        gathered = np.abs(turn).sum(axis=1)
        scales = size_of(turned) + size_of(G) * np.outer(gathered, gathered)
        defect = size_of((turned - turn @ G @ turn.T) / np.where(scales > 0, scales, 1.0))
        return self._identity(label, [defect], "G does not turn with the medium")
