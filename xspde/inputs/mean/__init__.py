"""The variables' means: their terms, and the basis in which their coefficients are estimated."""
