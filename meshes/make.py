"""Make the example meshes: a core of half the window's radius in a matrix.

Run ``python meshes/make.py [folder]``.
"""

import sys
from pathlib import Path

import gmsh


def coated_ball(
    path: Path,
    dim: int,
    *,
    order: int = 2,
    size: float = 0.25,
    shell: bool = False,
    options: dict[str, float] | None = None,
) -> None:
    """A window of radius 2 at (1, 0, 0), with the groups core (1), matrix (2) and exterior (3)."""
    gmsh.initialize(interruptible=False)
    try:
        settings = {"General.Terminal": 0, "Mesh.MeshSizeMax": 2 * size, "Mesh.ElementOrder": order}
        for name, value in (settings | (options or {})).items():
            gmsh.option.setNumber(name, value)
        occ, radii = gmsh.model.occ, [1, 2, 3] if shell else [1, 2]
        balls = [
            (dim, occ.addDisk(1, 0, 0, r, r) if dim == 2 else occ.addSphere(1, 0, 0, r))
            for r in radii
        ]
        pieces = occ.fragment(balls[:1], balls[1:])[1]
        occ.synchronize()
        for index, name in enumerate(["core", "matrix", "exterior"][: len(radii)]):
            own = set(pieces[index]) - set(pieces[index - 1] if index else ())
            gmsh.model.addPhysicalGroup(dim, [tag for _, tag in own], index + 1, name)
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()


if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent
    coated_ball(folder / "coated_disc.msh", 2)
    coated_ball(folder / "coated_disc_with_shell.msh", 2, shell=True)
    unfolded = {"Mesh.OptimizeNetgen": 1}  # removes a flat cell that curving would fold
    coated_ball(folder / "coated_sphere.msh", 3, size=0.35, options=unfolded)
