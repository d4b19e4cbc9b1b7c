"""Computing a front: which weighted sums to solve, and at which levels."""
