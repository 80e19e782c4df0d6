"""Gaussian stand-ins for other values, so that every engine serves every family."""
