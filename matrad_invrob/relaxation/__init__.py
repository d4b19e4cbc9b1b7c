"""The semidefinite relaxation of the paper, literal and decomposed."""
