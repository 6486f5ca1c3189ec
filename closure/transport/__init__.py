"""Solvers of closed moment systems: what a user runs with a closure."""
