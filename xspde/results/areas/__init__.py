"""Means and totals over regions."""
