"""Pareto fronts with a proved gap, and ways to move on them."""
