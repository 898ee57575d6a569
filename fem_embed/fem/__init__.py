"""Elements, assembly, the exterior condition, linear solvers and the discrete problems."""
