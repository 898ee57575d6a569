"""Both assemblers against plain scikit-fem, on curved meshes with anisotropic coefficients."""

import math
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyvander
from skfem.element import ElementH1
from skfem.helpers import dot, grad, mul
from skfem.refdom import RefLine, RefTet, RefTri

import fem_embed as fe
from fem_embed.fem import assembly, kernels, weak_forms
from fem_embed.fem.operators import assembled
from fem_embed.fem.space import Space
from fem_embed.geometry.ellipsoids import no_shapes
from fem_embed.geometry.window import Ball
from fem_embed.media.medium import ball_sample
from fem_embed.media.sample import Sample
from fem_embed.mesh import simplex
from fem_embed.mesh.mesh import Mesh
from testbed.support import relative, tensor

MESHES = {1: skfem.MeshLine1, 2: skfem.MeshTri1, 3: skfem.MeshTet1}
everywhere = pytest.mark.parametrize(("dim", "order"), list(product((1, 2, 3), (1, 2, 3, 4))))


def lagrange(dim, order):
    """A scikit-fem element on the library's nodes, with polynomials that are built here."""
    powers = np.array([p for p in product(range(order + 1), repeat=dim) if sum(p) <= order])
    places = simplex.nodes(dim, order)[:, 1:]
    weights = np.linalg.inv(np.prod((places[:, None] - 0.25) ** powers, axis=2))
    inside = [simplex.entity_nodes(dim, order, size).shape[1] for size in range(1, dim + 2)]

    class Element(ElementH1):
        nodal_dofs, interior_dofs, maxdeg = 1, inside[dim], order
        edge_dofs, facet_dofs = inside[1] * (dim == 3), inside[dim - 1] * (dim > 1)
        doflocs, refdom, dofnames = places, (RefLine, RefTri, RefTet)[dim - 1], ("u",) * sum(inside)

        def lbasis(self, points, i):
            table = polyvander(points - 0.25, order)

            def monomials(exponents):
                return math.prod(table[k][..., exponents[:, k]] for k in range(dim))

            slopes = [
                monomials(np.maximum(powers - step, 0)) @ ((powers @ step) * weights[:, i])
                for step in np.eye(dim, dtype=int)
            ]
            return monomials(powers) @ weights[:, i], np.array(slopes)

    return Element


def bent(x):
    return x + 0.07 * np.sin(3 * np.roll(x, 1, axis=-1) + x + 1)


@cache
def curved_meshes(dim, order):
    """One mesh, as the library holds it and as scikit-fem does."""
    straight = MESHES[dim]().refined(2 if dim < 3 else 0)
    cells = np.sort(straight.t, axis=0)
    ours = Mesh.straight(straight.p.T, cells.T.astype(int), np.arange(straight.nelements) % 2)
    ours = ours.with_order(order)
    ours, element = replace(ours, nodes=bent(ours.nodes)), lagrange(dim, order)
    dofs = skfem.Basis(MESHES[dim](straight.p, cells), element()).element_dofs
    points = np.zeros((dim, dofs.max() + 1))
    points[:, dofs] = ours.nodes.T
    return ours, MESHES[dim](points, cells, elem=element, affine=False)


def their_basis(theirs, count):
    points, weights = simplex.quadrature(theirs.dim(), count)
    return skfem.Basis(theirs, theirs.elem(), quadrature=(points[:, 1:].T, weights))


def their_matrix(basis, a):
    form = skfem.BilinearForm(lambda u, v, w: dot(mul(a(w.x), grad(u)), grad(v)))
    return form.assemble(basis).toarray()


def our_matrix(basis, blocks):
    return assembled(basis.element_dofs.T, basis.N, blocks).toarray()


@everywhere
def test_a_varying_tensor(dim, order):
    first, second = tensor([1, 30, 4][:dim]), tensor([9, 2, 1][:dim], 2)

    def a(x):
        return np.multiply.outer(first, 1 + x[0] ** 2) + np.multiply.outer(second, np.exp(x[-1]))

    ours, theirs = curved_meshes(dim, order)
    coefficient = replace(
        ball_sample(fe.Field(lambda x: 1 + 0 * x[:, 0], dim), 1, None, "keep"),
        function=lambda x: np.moveaxis(a(x.T), -1, 0),
    )
    basis = their_basis(theirs, ours.rule_size(True))
    blocks = assembly.cell_matrices(ours, np.arange(len(ours)), coefficient)
    assert relative(our_matrix(basis, blocks), their_matrix(basis, a)) < 1e-12


@everywhere
def test_a_tensor_per_region_and_the_components(dim, order):
    tensors = np.array([tensor([1, 30, 4][:dim]), tensor([9, 2, 1][:dim], 2)])
    ours, theirs = curved_meshes(dim, order)
    basis, cells = their_basis(theirs, ours.rule_size()), np.arange(len(ours))
    exact = their_matrix(basis, lambda x: np.moveaxis(tensors[ours.region], 0, -1)[..., None])
    blocks = assembly.cell_matrices(
        ours, cells, Sample(Ball(np.zeros(dim), 1.0), tensors, ("a", "b"), no_shapes(dim))
    )
    entries = tensors[ours.region][:, *np.triu_indices(dim)]
    combined = np.einsum(
        "cp,pcij->cij", entries, assembly.component_matrices(ours, cells, ours.rule_size())
    )
    assert relative(our_matrix(basis, blocks), exact) < 1e-12
    assert relative(our_matrix(basis, combined), exact) < 1e-12


@everywhere
def test_masses_and_the_divergence_theorem(dim, order):
    ours, theirs = curved_meshes(dim, order)
    basis = their_basis(theirs, ours.rule_size())
    masses = np.bincount(
        basis.element_dofs.T.ravel(), assembly.cell_masses(ours, np.arange(len(ours))).ravel()
    )
    assert relative(masses, skfem.LinearForm(lambda v, w: v).assemble(basis)) < 1e-12
    space = Space(basis.element_dofs.T, basis.N)
    load, volume = assembly.normal_load(ours, space, ours.topology.twins < 0)
    slope = skfem.LinearForm(lambda v, w: grad(v)[w.k])
    assert relative(load.T, [slope.assemble(basis, k=k) for k in range(dim)]) < 1e-12
    assert volume == pytest.approx(basis.dx.sum(), rel=1e-12)


@given(
    dim=st.integers(1, 3),
    order=st.integers(1, 2),
    size=st.integers(-11, 0),
    flatness=st.integers(-6, 0),
    seed=st.integers(0, 1000),
)
def test_the_assemblers_agree_on_tiny_flat_cells_far_from_the_origin(
    dim, order, size, flatness, seed
):
    mesh, a = curved_meshes(dim, order)[0], tensor([1, 30, 4][:dim], seed)[None, None]
    squeeze = 10.0 ** np.array([size, max(size + flatness, -11), size][:dim])
    mesh, cells = replace(mesh, nodes=0.7 + mesh.nodes * squeeze), np.arange(len(mesh))
    width, found = mesh.nodes.shape[1], []
    for assembler in (weak_forms, kernels):
        blocks = np.empty((len(cells), width, width))
        assembler.stiffness(mesh, cells, 4, a, blocks)
        found.append((blocks, assembler.normals(mesh, cells, 3, seed % (dim + 1))))
    assert all(relative(*pair) < 1e-12 for pair in zip(*found, strict=True))


@pytest.mark.parametrize("order", [2, 3])
def test_a_folded_cell_is_refused(order):
    mesh = curved_meshes(2, order)[0]
    nodes = mesh.nodes.copy()
    nodes[0, 3] += 0.8 * (nodes[0, 2] - nodes[0, 3])
    with pytest.raises(fe.MeshingError, match="inverted"):
        assembly.component_matrices(
            replace(mesh, nodes=nodes), np.arange(len(mesh)), mesh.rule_size()
        )
