"""The semidefinite relaxation of the paper, literal and decomposed."""

SEVERAL_ERRORS = (
    'method "sdp" cannot take setup errors, or scenarios = "each": the relaxation and its '
    "projection need A1 >= 0, and a scenario's difference from the nominal dose has both signs. "
    'Use method "exact" or, for the scenarios in dij, scenarios = "hull".'
)
