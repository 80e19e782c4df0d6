"""One scale's prior precision at given parameters, with the derivatives that a fit needs."""
