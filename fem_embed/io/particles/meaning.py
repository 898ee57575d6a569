"""From a file's records and the caller's arguments to those of `Particles` or `Fibres`.

Each function adds to `notes` what the file leaves in doubt, or what cannot be honoured.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import null_space

from ...common import Array, checks
from ...geometry.lattices import as_given, checked_edges
from ...geometry.window import Extent
from ..text import to_float
from .fibre_columns import is_start
from .records import Records, first_axes
from .shapes import ellipsoids, note_blocky

_ROUND = 0.02  # semi-axes that differ by less describe a ball
_FOLDED = 1.05  # particles that span more periods than this lie on top of each other


def dimension_of(found: Records, given: int | None, notes: list[str]) -> int:
    centers = found.centers
    count, own = centers.shape
    flat = own == 3 and np.ptp(centers[:, 2]) <= 1e-9 * np.ptp(centers)
    if given is None:
        if flat and count > 1 and not found.planar:
            notes.append(
                "all particles have the same z, and are read as spheres; pass dim=2 for discs, or "
                "dim=3"
            )
        return 2 if found.planar else int(own)
    if (dim := checks.integer("dim", given, 2, own)) < own and not flat:
        raise ValueError("dim=2 needs particles that all have the same z")
    return dim


def sizes(
    found: Records, dim: int, given: float | None, shapes: str | None, notes: list[str]
) -> tuple[Array, Array | None]:
    """The radii, or the semi-axes and the rotations."""
    stated, diameters = found.values("radius"), found.values("diameter")
    stated = diameters / 2 if stated is None and diameters is not None else stated
    note_blocky(found, notes)
    if given is not None or (shaped := ellipsoids(found, dim, stated, shapes, notes)) is None:
        return checks.positive_array("radii", radii(found, dim, given, notes)), None
    semi_axes = checks.positive_array("semi-axes", shaped[0])
    return (semi_axes, shaped[1]) if np.ptp(semi_axes, axis=1).any() else (semi_axes[:, 0], None)


def radii(found: Records, dim: int, given: float | None, notes: list[str]) -> Array:
    own, diameters = found.values("radius"), found.values("diameter")
    measure = found.values("area" if dim == 2 else "volume")
    if diameters is not None:
        own = diameters / 2 if own is None else own
        if not np.allclose(own, diameters / 2, rtol=1e-2, atol=0):
            raise ValueError("the radius and diameter columns disagree")
    if given is not None:
        if own is not None and (own != checks.positive("radius", given)).any():
            notes.append("it has sizes of its own, and radius= is used instead")
        own = np.full(len(found.columns[0].values), checks.positive("radius", given))
    elif own is None and measure is not None:
        name = "area" if dim == 2 else "volume"
        if measure.dtype == object:
            raise ValueError(f"every {name} must be a number")
        own = (checks.positive_array(name, measure) / np.pi * (1 if dim == 2 else 0.75)) ** (
            1 / dim
        )
    shapes = ", ".join(repr(column.name) for column in found.having("shape"))
    if own is None:
        raise ValueError(
            f"its columns {shapes} describe ellipsoids in no known convention; name them as "
            "LAMMPS, OVITO or ImageJ do with columns=, or pass radius="
            if shapes
            else "it gives no sizes: no column is radius or diameter; pass radius= or columns="
        )
    if shapes and not _are_balls(found, checks.positive_array("radii", own), dim):
        notes.append(f"the shapes in its columns {shapes} are not read: each particle is a ball")
    elif any(_are_long(column.values) for column in found.having("aspect")):
        notes.append("its aspect ratios are not read: each particle is a ball")
    return own


def segments(found: Records, notes: list[str]) -> tuple[Array, Array]:
    """The two ends of each fibre."""
    points, lengths = checks.real_array("positions", found.centers), found.values("length")
    ends, directions = found.vectors("x2", "y2", "z2"), found.vectors("dx", "dy", "dz")
    if ends is not None:
        spans = np.linalg.norm(checks.real_array("ends", ends) - points, axis=1)
        if lengths is not None and not np.allclose(spans, lengths, rtol=1e-2, atol=0):
            notes.append(
                "its lengths are not the distances between the ends, which are used. A fibre that "
                "leaves a periodic box must keep its second end outside"
            )
        return points, ends
    assert directions is not None and lengths is not None
    sizes = np.linalg.norm(checks.real_array("directions", directions), axis=1, keepdims=True)
    checks.refuse("directions", sizes[:, 0], sizes[:, 0] == 0, "of positive length")
    checks.refuse("lengths", lengths, checks.real_array("lengths", lengths) < 0, "not negative")
    steps = lengths[:, None] * directions / sizes
    starts = points if is_start(found.having("x")[0].name) else points - steps / 2
    return starts, starts + steps


def _are_long(aspects: Array) -> bool:
    return aspects.dtype != object and bool((np.abs(aspects - 1) > 2 * _ROUND).any())


def _are_balls(found: Records, own: Array, dim: int) -> bool:
    """Programs differ on whether a shape is in radii or diameters; OVITO's 0 means the radius."""
    columns = [column.values for column in found.having("shape")][:dim]
    if any(values.dtype == object for values in columns):
        return all(str(v).lower().startswith(("sph", "circ", "dis", "ball")) for v in columns[0])
    ratios = np.column_stack(columns) / own[:, None]
    fits = [(np.abs(ratios - factor) <= _ROUND * factor).all(axis=1) for factor in (0, 1, 2)]
    return bool(np.any(fits, axis=0).all())


def cell(
    found: Records,
    centers: Array,
    half_widths: Array,  # of the particles, along the axes
    given: tuple[ArrayLike | None, ArrayLike | None, ArrayLike | None],
) -> tuple[Array, Array, ArrayLike]:
    """The box, origin and periodic axes: each as `given`, or else as in the file."""
    (box, origin, periodic), dim = given, centers.shape[1]
    if found.extent is None and box is not None:
        own = Extent(np.zeros(dim), np.ones(dim), np.ones(dim, dtype=bool))
    elif found.extent is None and (origin is not None or np.asarray(periodic).any()):
        raise ValueError("it has no box, so origin= and periodic= need box=")
    else:
        stated = found.extent or Extent(np.zeros(dim), np.zeros(dim), np.zeros(dim, dtype=bool))
        own = first_axes(stated, dim)
        if box is None:
            own = _completed(own, centers, np.broadcast_to(half_widths, centers.shape))
    return (
        as_given(own.edges if box is None else checked_edges("box", box, dim)),
        own.lower if origin is None else checks.vector("origin", origin, dim),
        own.periodic if periodic is None else periodic,
    )


def _completed(box: Extent, centers: Array, half_widths: Array) -> Extent:
    """An edge without length is made to span the particles, at right angles to the others."""
    absent, lower, edges = box.sides == 0, box.lower, box.edges.copy()
    across = np.eye(len(lower))[absent] if box.is_upright else null_space(edges[~absent]).T
    for axis, unit in zip(np.flatnonzero(absent), across, strict=False):
        unit = unit * np.sign(unit[np.abs(unit).argmax()])
        heights, reach = centers @ unit, half_widths @ np.abs(unit)
        low, high = (heights - reach).min(), np.nextafter((heights + reach).max(), np.inf)
        lower, edges[axis] = lower - (lower @ unit) * unit + low * unit, (high - low) * unit
    return Extent(lower, edges, box.periodic & ~absent)


def check_placement(centers: Array, box: Extent, is_own_box: bool, notes: list[str]) -> None:
    shares = (centers - box.lower) @ box.normals.T / box.heights
    beyond = np.abs(shares - 0.5) > 0.5 + 1e-6
    where = f"{box.lower.tolist()} to {box.upper.tolist()}"
    if count := int(beyond[:, ~box.periodic].any(axis=1).sum()):
        notes.append(
            f"{count} of {len(centers)} particles lie outside the box from {where}, which does not "
            "repeat there; check box= and origin="
        )
    if not is_own_box and (np.ptp(shares, axis=0) > _FOLDED)[box.periodic].any():
        notes.append(
            f"the particles span more than the periodic box from {where}, and are folded into it"
        )


def _label(kind: Any) -> float | str:
    """Types 1, 1.0 and "1.0e+00" are one."""
    text = str(kind).strip().strip("\"'")
    return text if (number := to_float(text)) is None or number != number else number


def conductivities(found: Records, given: Any, notes: list[str]) -> Any:
    own, count = found.values("conductivity"), len(found.columns[0].values)
    if own is not None:
        comparable = not isinstance(given, Mapping) and np.shape(given) in ((), own.shape)
        if given is not None and not (comparable and np.all(own == given)):
            notes.append("it has a conductivity column, which is used instead of conductivity=")
        return own
    if given is None:
        raise ValueError("it has no conductivity column; pass conductivity=")
    if isinstance(given, Mapping):
        return _by_kind(found, given, "conductivity")
    ids = found.values("id")
    listed = np.ndim(given) in (1, 3) and len(given) == count
    if listed and ids is not None and ids.dtype != object and (np.diff(ids) < 0).any():
        notes.append(
            "its ids are not sorted, and conductivity= follows the rows, not the ids; sort the "
            "file, or give one value per type"
        )
    return given


def resistances(found: Records, given: Any) -> Any:
    return _by_kind(found, given, "resistance") if isinstance(given, Mapping) else given


def _by_kind(found: Records, given: Mapping[Any, Any], name: str) -> Any:
    if not found.having("kind"):
        raise ValueError(f"it has no column of types, so {name} cannot be a dict")
    table = {_label(kind): value for kind, value in given.items()}
    folded = {str(kind).casefold(): value for kind, value in table.items()}
    folded = folded if len(folded) == len(table) else {}
    lacking = []
    for column in found.having("kind"):
        texts = column.values.astype(str) if column.values.dtype == object else column.values
        kinds, place = np.unique(texts, return_inverse=True)
        labels = [_label(kind) for kind in kinds.tolist()]
        values: list[Any] = [table.get(k, folded.get(str(k).casefold())) for k in labels]
        if not (missing := [k for k, v in zip(labels, values, strict=True) if v is None]):
            if len({np.shape(value) for value in values}) > 1:  # scalars among tensors
                dim = max(len(np.atleast_1d(value)) for value in values)
                values = [checks.tensor(name, v, dim, limits=True) for v in values]
            return np.asarray(values)[place]
        lacking.append([kind if isinstance(kind, str) else f"{kind:g}" for kind in missing])
    raise ValueError(f"{name} has no entry for the types {min(lacking, key=len)[:20]}")


def check_ids(found: Records, notes: list[str]) -> None:
    for column in found.having("id"):
        values = column.values
        distinct = len(set(values)) if values.dtype == object else len(np.unique(values))
        if distinct < len(values):
            notes.append(
                f"its column {column.name!r} has {distinct} values in {len(values)} rows; each row "
                "is read as a particle of its own"
            )
