"""Solving one scalarised program: working set, interior point and other back ends."""
