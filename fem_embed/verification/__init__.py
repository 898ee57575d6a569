"""Check solvers against closed forms and the finite-element oracle."""
