"""Closed forms, bounds and allocations from the papers, as pure functions."""
