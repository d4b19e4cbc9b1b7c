"""A patient's anatomy, beams and dose matrices, with no trace of the file they came from."""
