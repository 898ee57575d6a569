"""The speed baseline: one G(a I) by NGSolve, with curved cells, BDDC and two threads.

A coarse ball of radius 4 stands for the exterior, with the Robin condition that suits a dipole.
"""

from typing import Any

import ngsolve as ng
import numpy as np
from netgen.occ import Circle, Glue, OCCGeometry, Sphere

FAR = 4.0


def geometry(centers: np.ndarray, radius: float, mesh_size: float) -> Any:
    dim = centers.shape[1]

    def ball(center: np.ndarray, size: float) -> Any:
        return Sphere(tuple(center), size) if dim == 3 else Circle(tuple(center), size).Face()

    everything, window = ball(np.zeros(dim), FAR), ball(np.zeros(dim), 1.0)
    (everything.faces if dim == 3 else everything.edges).name = "far"
    particles = Glue([ball(center, radius) for center in centers])
    regions = {"shell": everything - window, "matrix": window - particles, "particle": particles}
    for name, region in regions.items():
        bodies = region.solids if dim == 3 else region.faces
        bodies.name = name
        if name != "shell":
            bodies.maxh = mesh_size
    return OCCGeometry(Glue(list(regions.values())), dim=dim)


def peer_G(
    centers: np.ndarray, radius: float, inside: float, a: float, mesh_size: float, order: int
) -> np.ndarray:
    dim, shapes = centers.shape[1], geometry(centers, radius, mesh_size)
    ng.SetNumThreads(2)
    with ng.TaskManager():
        mesh = ng.Mesh(shapes.GenerateMesh(maxh=2, grading=0.6, curvaturesafety=1))
        mesh.Curve(order)
        conductivity = mesh.MaterialCF({"shell": a, "matrix": 1.0, "particle": inside})
        u, v = ng.H1(mesh, order=order).TnT()
        dx, robin = ng.dx(bonus_intorder=2), a * (dim - 1) / FAR * u * v * ng.ds("far")
        form = ng.BilinearForm(conductivity * ng.grad(u) * ng.grad(v) * dx + robin, symmetric=True)
        bddc = ng.Preconditioner(form, "bddc", inverse="sparsecholesky")
        form.Assemble()
        inverse = ng.CGSolver(form.mat, bddc.mat, tol=1e-5, maxiter=500, printrates=False)
        loads = [
            ng.LinearForm((a - conductivity) * ng.grad(v)[axis] * dx).Assemble().vec
            for axis in range(dim)
        ]
        correctors = [(inverse * load).Evaluate() for load in loads]
        excess = ng.Integrate(conductivity - a, mesh, order=2 * order + 2)
    work = np.array([[ng.InnerProduct(load, w) for w in correctors] for load in loads])
    return a * np.eye(dim) + (excess * np.eye(dim) - work) / (np.pi if dim == 2 else 4 * np.pi / 3)
