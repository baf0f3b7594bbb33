"""Solvers for one implicit stage."""
