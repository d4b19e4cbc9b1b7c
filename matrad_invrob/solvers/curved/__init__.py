"""Smooth terms in the interior-point method: their rows, their Hessian and the steps."""
