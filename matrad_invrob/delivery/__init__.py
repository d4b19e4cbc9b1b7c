"""Plans that a machine delivers: leaves for photons, and least spot weights for particles."""
