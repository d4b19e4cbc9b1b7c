"""The job as users see it: compute a front, pick and assess plans, store them."""

OPTIMUM_TOLERANCE = 1e-3  # of the objective; here, so that --help needs no solver
