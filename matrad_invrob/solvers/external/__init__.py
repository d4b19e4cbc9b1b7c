"""Other people's solvers as back ends."""
