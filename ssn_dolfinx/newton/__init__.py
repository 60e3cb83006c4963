"""The globalized inexact semismooth Newton method on the dual. It knows PETSc, but no mesh."""
