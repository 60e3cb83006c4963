"""Penalties g, their proximal maps and derivatives. This package knows arrays only."""
