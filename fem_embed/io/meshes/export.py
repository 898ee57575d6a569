"""Write meshes and fields through meshio."""

from typing import Any

import numpy as np

from ...common import Array
from ...common.files import PathLike, as_path, atomic
from ...common.limits import memory_guard
from ...geometry.window import Window
from ...media.sample import Sample
from ...mesh import simplex
from ...mesh.mesh import SHELL, SHELL_NAME, Mesh, shared_values
from ...mesh.refinement import without_zoom

CELL_TYPES = {
    (1, 1): "line",
    (1, 2): "line3",
    (2, 1): "triangle",
    (2, 2): "triangle6",
    (3, 1): "tetra",
    (3, 2): "tetra10",
}
# A .vtu file keeps the group names and the nodes of orders above 2 in cell data. The 1 is the
# version of that layout.
GROUP_PREFIX, NODES_KEY = "fem_embed_1_group_", "fem_embed_1_nodes"
_MOST_NAMED_GROUPS = 32  # each takes an array of a .vtu file, so more go by tag


def _upright(
    points: Array, cells: Array, dim: int, order: int, signs: Array | None = None
) -> Array:
    """Give every cell the positive orientation that viewers expect."""
    if signs is None:
        signs = np.linalg.det(points[cells[:, 1 : dim + 1]] - points[cells[:, :1]])
    mirrored = cells[:, simplex.reordering(dim, order, np.r_[1, 0, 2 : dim + 1])]
    return np.where(signs[:, None] < 0, mirrored, cells)


def _in_space(vectors: Array) -> Array:
    return np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))


def _write(path: PathLike, formats: dict[str, str], *contents: Any, **data: Any) -> None:
    import meshio

    suffix = as_path(path).suffix.lower()
    if suffix not in formats:
        raise ValueError(f"path must end in {' or '.join(formats)}, got {str(path)!r}")
    with atomic(path) as temporary:
        meshio.write(temporary, meshio.Mesh(*contents, **data), file_format=formats[suffix])


def write_cells(
    path: PathLike,
    points: Array,
    kind: str,
    cells: Array,
    point_data: dict[str, Array],
    cell_data: dict[str, Array],
) -> None:
    data = {"point_data": point_data, "cell_data": {k: [v] for k, v in cell_data.items()}}
    _write(path, {".vtu": "vtu"}, _in_space(points), [(kind, cells)], **data)


def piece_centers(mesh: Mesh) -> Array:
    """In barycentric coordinates. Cells of orders above 2 are written as straight pieces."""
    if mesh.order <= 2:
        return simplex.centroid(mesh.dim)
    pieces = simplex.nodes(mesh.dim, mesh.order)[simplex.subdivision(mesh.dim, mesh.order)]
    return np.asarray(pieces.mean(axis=1))


def write_fields(
    path: PathLike, mesh: Mesh, window: Window, nodal: dict[str, Array], by_piece: dict[str, Array]
) -> None:
    numbers = mesh.topology.numbering(mesh.order)
    points = shared_values(numbers, mesh.true_nodes)
    if mesh.order <= 2:
        order, cells = mesh.order, _upright(points, numbers, mesh.dim, mesh.order, mesh.signs)
    else:
        pieces = numbers[:, simplex.subdivision(mesh.dim, mesh.order)].reshape(-1, mesh.dim + 1)
        order, cells = 1, _upright(points, pieces, mesh.dim, 1)
    write_cells(
        path,
        window.to_user(points),
        CELL_TYPES[mesh.dim, order],
        cells,
        {name: shared_values(numbers, values) for name, values in nodal.items()},
        by_piece | {"material": np.repeat(mesh.region, len(cells) // len(mesh))},
    )


@memory_guard()
def write_mesh(path: PathLike, mesh: Mesh, sample: Sample) -> dict[str, Array]:
    """Write one group per distinct material, and return their conductivities by name."""
    if sample.varies:
        raise ValueError(
            "a Field has no groups of constant conductivity, so its mesh cannot be saved"
        )
    for_gmsh = as_path(path).suffix.lower() == ".msh"
    if for_gmsh and mesh.order > 2:
        raise ValueError(
            f"path must end in .vtu for a mesh of order {mesh.order}, got {str(path)!r}"
        )
    mesh = without_zoom(mesh)
    names, tensors, tag_of = _groups(mesh, sample)
    tags, order = tag_of[mesh.region], min(mesh.order, 2)
    numbers = mesh.topology.numbering(order)
    points = shared_values(numbers, mesh.with_order(order).nodes)
    cells = _upright(points, numbers, mesh.dim, order, mesh.signs)
    data: dict[str, Any] = {"cell_data": {"gmsh:physical": [tags], "gmsh:geometrical": [tags]}}
    if for_gmsh:
        data["field_data"] = {name: np.array([k + 1, mesh.dim]) for k, name in enumerate(names)}
    else:
        data["cell_data"] = {"tag": [tags]}
        if len(names) <= _MOST_NAMED_GROUPS:
            data["cell_data"] |= {
                GROUP_PREFIX + name: [(tags == k + 1).astype(np.uint8)]
                for k, name in enumerate(names)
            }
        else:
            data["cell_data"][GROUP_PREFIX + SHELL_NAME] = [(mesh.region == SHELL).astype(np.uint8)]
        if mesh.order > 2:
            mirrored = mesh.nodes[
                :, simplex.reordering(mesh.dim, mesh.order, np.r_[1, 0, 2 : mesh.dim + 1])
            ]
            nodes = np.where(mesh.signs[:, None, None] < 0, mirrored, mesh.nodes)
            data["cell_data"][NODES_KEY] = [sample.window.to_user(nodes).reshape(len(mesh), -1)]
    contents = _in_space(sample.window.to_user(points)), [(CELL_TYPES[mesh.dim, order], cells)]
    _write(path, {".msh": "gmsh22", ".vtu": "vtu"}, *contents, **data)
    by_name = for_gmsh or len(names) <= _MOST_NAMED_GROUPS
    keys: list[Any] = list(names if by_name else range(1, len(names) + 1))
    return dict(zip(keys, tensors, strict=False))


def _groups(mesh: Mesh, sample: Sample) -> tuple[list[str], list[Array], Array]:
    """The groups' names and conductivities, and the tag of each region. The shell comes last."""
    found: dict[tuple[str, bytes], int] = {}
    names: list[str] = []
    tensors: list[Array] = []
    tag_of = np.zeros(len(sample.names) + 1, dtype=np.int32)
    for region in np.unique(mesh.region[mesh.region != SHELL]):
        tensor, name = sample.conductivities[region], sample.names[region]
        if (name, tensor.tobytes()) not in found:
            found[name, tensor.tobytes()] = len(names) + 1
            stem = name if name.isascii() and name.isidentifier() else "material"
            names.append(f"{stem}_{len(names) + 1}" if stem in names else stem)
            tensors.append(tensor)
        tag_of[region] = found[name, tensor.tobytes()]
    if (mesh.region == SHELL).any():
        names.append(SHELL_NAME)
        tag_of[SHELL] = len(names)
    return names, tensors, tag_of
