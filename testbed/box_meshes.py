"""Meshes of boxes, as a user would bring them."""

from itertools import product

import meshio
import numpy as np

_CORNERS = {
    2: [(0, 0), (1, 0), (1, 1), (0, 1)],
    3: [(x, y, z) for z in (0, 1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]],
}


def bricks(tags, warp=None, seed=None):
    """One quadrilateral or hexahedron per entry, in the unit cube or its image under `warp`.

    A seed shuffles the numbers of the nodes.
    """
    tags = np.asarray(tags)
    shape = np.add(tags.shape, 1)
    points = np.indices(shape).reshape(tags.ndim, -1).T / tags.shape
    cells = np.array(
        [
            [np.ravel_multi_index(np.add(index, step), shape) for step in _CORNERS[tags.ndim]]
            for index in product(*map(range, tags.shape))
        ]
    )
    if seed is not None:
        order = np.random.default_rng(seed).permutation(len(points))
        points, cells = points[order], np.argsort(order)[cells]
    kind, points = {2: "quad", 3: "hexahedron"}[tags.ndim], warp(points) if warp else points
    return meshio.Mesh(points, [(kind, cells)], cell_data={"tag": [tags.ravel()]})


def ball_in_box(path, dim, radius, size, order=1, periodic=True, **options):
    """Write gmsh's mesh of the unit cube, with the groups "ball" and "matrix"."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    try:
        occ, settings = gmsh.model.occ, {"MeshSizeMax": size, "ElementOrder": order} | options
        gmsh.option.setNumber("General.Terminal", 0)
        if dim == 3:
            box, ball = occ.addBox(0, 0, 0, 1, 1, 1), occ.addSphere(0.5, 0.5, 0.5, radius)
        else:
            box, ball = occ.addRectangle(0, 0, 0, 1, 1), occ.addDisk(0.5, 0.5, 0, radius, radius)
        whole, inner = occ.fragment([(dim, box)], [(dim, ball)])[1]
        occ.synchronize()
        for name, parts in {"ball": inner, "matrix": set(whole) - set(inner)}.items():
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in parts], name=name)
        faces = {t: occ.getCenterOfMass(dim - 1, t) for _, t in gmsh.model.getEntities(dim - 1)}
        for axis in range(dim * periodic):
            low, high = ([t for t, x in faces.items() if abs(x[axis] - k) < 1e-6] for k in (0, 1))
            shift = np.eye(4)
            shift[axis, 3] = 1
            gmsh.model.mesh.setPeriodic(dim - 1, high, low, shift.ravel())
        if not periodic:
            gmsh.model.mesh.setSize(
                gmsh.model.getEntitiesInBoundingBox(*[-0.1] * 3, *[0.1] * 3, 0), size / 3
            )
        for name, value in settings.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path
