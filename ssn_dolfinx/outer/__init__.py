"""Loops around the Newton method. Like it, they know PETSc but no mesh."""
