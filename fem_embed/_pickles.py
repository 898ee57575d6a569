"""A pickle names the module of each class. This lets those of earlier releases find theirs."""

import sys
from importlib import import_module
from types import ModuleType

import numpy as np

from .common import Array

# Per earlier module, its names and where they are now.
_MOVED = {
    "_errors": "common: AccuracyWarning MeshingError NoAnswerError SolverError TooLargeError",
    "accuracy.adaptation": "adaptive.loop: Level",
    "accuracy.box_result": "results: SupercellResult",
    "accuracy.estimation.assessment": "adaptive.loop: Share",
    "accuracy.homogenize": "homogenize: homogenize",
    "accuracy.result": "results: Result",
    "accuracy.supercell": "supercell: SupercellResult supercell",
    "fem.coefficient": "_pickles: Coefficient",
    "fem.corrector": "fem.corrector: Corrector=MeshCorrector",
    "media.ellipsoids": "geometry.ellipsoids: Ellipsoids",
    "media.window": "geometry.window: Extent Window=Ball",
    "meshing.geometry.mesh": "mesh.mesh: Mesh Topology Zoom",
    "meshing.geometry.locating": "mesh.locating: Locator",
    "meshing.geometry.surfaces": "geometry.surfaces: Surfaces",
    "spectral.multipoles.close": "spectral.multipoles.near: Close",
    "spectral.multipoles.outer": "spectral.multipoles.expansions: Outer",
    "spectral.multipoles.shifting": "spectral.multipoles.expansions: Shift",
    "spectral.multipoles.system": "spectral.multipoles.system: System=MultipoleOperator",
    "spectral.multipoles.tables": "spectral.multipoles.expansions: _Kept",
    "spectral.subspace": "spectral.reduced_basis: Subspace=MultipoleBasis",
}


class Coefficient:
    """What a pickled corrector holds in place of its sample."""

    tensors: Array
    varies, voxels = False, None

    @property
    def conductivities(self) -> Array:
        return self.tensors

    @property
    def phases(self) -> Array:
        return np.arange(len(self.tensors))

    def conductivity_at(self, materials: Array, points: Array) -> Array:
        return self.tensors[materials, None]


def register_old_names() -> None:
    for old, entry in _MOVED.items():
        home, names = entry.split(":")
        module = sys.modules.setdefault(name := f"fem_embed.{old}", ModuleType(name))
        for before, _, now in (each.partition("=") for each in names.split()):
            setattr(module, before, getattr(import_module(f"fem_embed.{home}"), now or before))
