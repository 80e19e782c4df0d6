"""What a fit has learnt of its covariates, and where that applies, as labelled results."""
