"""The job as users see it: compute a front, pick and assess plans, store them."""
