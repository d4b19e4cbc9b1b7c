"""A CT series, its structures and its doses, from a folder as a clinic exports it."""
