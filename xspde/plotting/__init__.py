"""Matplotlib figures. It is imported on first use, and knows only labelled arrays."""
