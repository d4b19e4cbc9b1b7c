"""A plan under errors, with its dose computed anew by matRad for each."""
