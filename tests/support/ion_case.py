"""The proton phantom with LET and a biological model, and its quantities by matRad's formulas."""

import numpy as np
from scipy import sparse

from tests.support.beam_case import FRACTIONS, PLACES, SCENARIOS, Phantom
from tests.support.workspaces import cell, save

ALPHA, BETA = 0.1, 0.05  # of the tissue


class IonPhantom(Phantom):
    """``model`` is "MCN", with its matrices in dij, or "constRBE", with the LET alone."""

    def __init__(self, model="MCN", quantity=None):
        super().__init__(modality="protons")
        self.model, self.optimised = model, quantity

    def matrices(self, shift=(0, 0, 0)):
        """Per fraction: dose, LET x dose, and McNamara's alpha x dose and sqrt(beta) x dose."""
        beam, _, _, energy = self.beamlets.T
        y, x, _ = (PLACES + shift).T[:, :, None]
        angle = np.radians(self.angles)[beam.astype(int)]
        beyond = y * np.cos(angle) - x * np.sin(angle) - (energy - 100)
        dose, let, ratio = self.matrix(shift) / FRACTIONS, 1.5 + 9 / (1 + np.exp(-beyond / 4)), 2.0
        high, low = 0.999064 + 0.35605 * let / ratio, 1.1012 - 0.0038703 * np.sqrt(ratio) * let
        return dose, let * dose, ALPHA * high * dose, np.sqrt(BETA) * low * dose

    def quantity(self, word, w, shift=(0, 0, 0)):
        """For the whole course, under McNamara's model."""
        dose, let, alpha, root = (matrix @ w for matrix in self.matrices(shift))
        effect = alpha + root**2
        if word == "let":
            return np.divide(let, dose, out=0 * dose, where=dose > 0.01 * dose.max())
        each = {
            "physical": dose,
            "let_x_dose": let,
            "effect": effect,
            "bed": effect / ALPHA,
            "eqd2": effect / (ALPHA + 2 * BETA),
            "rbe_weighted": (np.sqrt(ALPHA**2 + 4 * BETA * effect) - ALPHA) / (2 * BETA),
        }
        return FRACTIONS * each[word]

    def extremes(self, word, w, r, errors):
        """The quantity under each extreme error of a level."""
        nominal = self.quantity(word, w)
        if "scenarios" in errors:
            ends = (self.quantity(word, w, shift) for shift in [(0, 0, 0), *SCENARIOS])
            return np.array([nominal + r * (end - nominal) for end in ends])
        shares = r * errors.get("relative", 0) * np.array([-1, 0, 1])
        return np.array([self.quantity(word, (1 + share) * w) for share in shares])

    def save(self, path, goals=None, without=()):
        each = zip(*(self.matrices(shift) for shift in [(0, 0, 0), *SCENARIOS]), strict=True)
        names = ["physicalDose", "mLETDose", "mAlphaDose", "mSqrtBetaDose"]
        dij = {n: cell(*map(sparse.csc_array, own)) for n, own in zip(names, each, strict=True)}
        dij |= {n: cell(np.full((len(PLACES), 1), v)) for n, v in [("ax", ALPHA), ("bx", BETA)]}
        if self.model == "constRBE":
            dij, without = dij | {"RBE": 1.1}, (*without, *names[2:])
        variables = self.variables(goals, **{k: v for k, v in dij.items() if k not in without})
        for row in variables["cst"]:
            row[4] = dict(row[4], alphaX=ALPHA, betaX=BETA)
        variables["pln"]["bioModel"] = self.model
        if self.optimised:
            variables["pln"]["propOpt"] = {"quantityOpt": self.optimised}
        return save(path, variables, compress=False)
