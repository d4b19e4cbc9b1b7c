"""Certified Pareto fronts of dose against robustness for matRad cases."""
