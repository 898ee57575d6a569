"""The terms of the energy that live on the mesh: the window, the shell and the load."""

from functools import cached_property

import numpy as np

from ..common import Array, NoAnswerError
from ..media.sample import Sample
from ..mesh.mesh import SHELL, Mesh
from .assembly import Jumps, cell_matrices, component_matrices, normal_load
from .materials import cell_strengths, interfaces_of
from .operators import CellOperator
from .space import build_space

_UPPER = {dim: np.triu_indices(dim) for dim in (1, 2, 3)}
_PERFECT_CONTRAST = 1e11  # tying such cells changes the resistance by the inverse of this


def _line_strengths(mesh: Mesh, sample: Sample) -> Array:
    """On a line, the cells whose drop in potential would drown in rounding count as perfect."""
    strength = cell_strengths(mesh, sample)
    if (strength == 0).any():
        raise NoAnswerError("no positive answer exists: in 1D a pore blocks all flux")
    if sample.varies or np.isinf(strength).all():
        return strength
    resistance = (mesh.volumes / strength).sum() / mesh.volumes.sum()
    return np.where(strength * resistance > _PERFECT_CONTRAST, np.inf, strength)


def _window_boundary(mesh: Mesh) -> tuple[Array, int]:
    """The facets of Γ, and the sign that turns their normals out of the window.

    They are taken from the shell, as a pore has no unknowns. A line has no shell.
    """
    in_shell, outer = mesh.region == SHELL, mesh.topology.twins < 0
    if not in_shell.any():
        return outer, 1
    return in_shell[:, None] & ~outer & ~in_shell[mesh.topology.neighbours], -1


class MeshedTerms:
    """Assembled once, for every A. With φ the basis functions and x the position:

    `window`           ∫_B ∇φ·a∇φ, which with the `jumps` ∫ [φ][φ]/R makes up K
    `components`       the S_ij, i ≤ j, of `shell(A)` = S(A) = Σ A_ij S_ij = ∫_shell ∇φ·A∇φ
    `load`             F = ∫_Γ φ n, as (unknowns, d)
    `position_actions`  S_ij x, as (pairs, shell's unknowns, d), on the `shell_unknowns`
    `position_energies`  xᵀ S_ij x, as (pairs, d, d)
    `volume`           |B|, from the mesh, which makes a uniform medium exact
    """

    def __init__(self, mesh: Mesh, sample: Sample) -> None:
        self.mesh = mesh
        self.strength = (_line_strengths if mesh.dim == 1 else cell_strengths)(mesh, sample)
        in_shell, ordinary = mesh.region == SHELL, (self.strength > 0) & np.isfinite(self.strength)
        self.window_cells = np.flatnonzero(~in_shell & ordinary)
        self.shell_cells = np.flatnonzero(in_shell)

        self.interfaces = interfaces_of(mesh, sample, self.strength)
        space = build_space(mesh, self.strength, self.interfaces)
        outermost = (mesh.topology.twins < 0).any(axis=1)
        self.space = space = space.grounded(space.dofs[outermost].ravel())

        self.jumps = Jumps(mesh, space, self.interfaces)
        self._sample = sample
        self._latest_shell: tuple[Array, CellOperator] | None = None

        facets, sign = _window_boundary(mesh)
        load, volume = normal_load(mesh, space, facets)
        self.load, self.volume = sign * load, sign * volume

        self.window  # noqa: B018 (a faulty mesh or function is refused at once)
        positions = mesh.nodes[in_shell] - mesh.nodes[in_shell, :1]
        action = self._shell_blocks @ positions
        self.shell_unknowns = own = np.setdiff1d(space.dofs[in_shell], space.count)
        self.position_actions = np.array([self.components[0].gathered(f)[own] for f in action])
        self.position_energies = np.array(
            [np.tensordot(positions, f, ((0, 1), (0, 1))) for f in action]
        )

    @cached_property
    def window(self) -> CellOperator:
        blocks = cell_matrices(self.mesh, self.window_cells, self._sample)
        return CellOperator(self.space.dofs[self.window_cells], self.space.count, blocks)

    def window_action(self, vectors: Array) -> Array:
        """K v."""
        action = self.window @ vectors
        self.jumps.add_action(vectors, action)
        return action

    @cached_property
    def _shell_blocks(self) -> Array:
        return component_matrices(
            self.mesh, self.shell_cells, self.mesh.rule_size(self._sample.varies)
        )

    @cached_property
    def components(self) -> list[CellOperator]:
        space = self.space
        first = CellOperator(space.dofs[self.shell_cells], space.count, self._shell_blocks[0])
        return [first.with_blocks(blocks) for blocks in self._shell_blocks]

    def shell(self, A: Array) -> CellOperator:
        """S(A), valid until this is called with another A."""
        latest = self._latest_shell
        if latest is None or (latest[0] != A).any():
            # Reusing the array matters: fresh memory costs more than this sum.
            blocks = np.empty_like(self._shell_blocks[0]) if latest is None else latest[1].blocks
            flat = self._shell_blocks.reshape(len(self._shell_blocks), blocks.size)
            np.matmul(upper_entries(A), flat, out=blocks.reshape(-1))
            latest = self._latest_shell = A.copy(), self.components[0].with_blocks(blocks)
        return latest[1]

    def add_position_action(self, A: Array, action: Array) -> None:
        """Add S(A) x."""
        action[self.shell_unknowns] += np.tensordot(upper_entries(A), self.position_actions, 1)

    def shrink(self) -> None:
        """Drop the cell matrices; but a user's function may not give the same values again."""
        self._latest_shell = None
        for name in ["components", "_shell_blocks"] + ["window"] * (not self._sample.varies):
            vars(self).pop(name, None)


def upper_entries(A: Array) -> Array:
    """The A_ij with i ≤ j, in the order of the components."""
    return A[_UPPER[len(A)]]
