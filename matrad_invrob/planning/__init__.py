"""Radiotherapy: a case and a protocol become a program, and its solutions become plans."""

OPTIMUM_TOLERANCE = 1e-3  # of the objective; here, so that --help needs no solver
