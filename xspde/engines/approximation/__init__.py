"""Gaussian pseudo-observations for other values, so that every engine serves every family."""
