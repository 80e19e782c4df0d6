"""Where and for which replicates a fit is asked to predict."""
