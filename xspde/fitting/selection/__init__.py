"""How `autofit` chooses a model. docs/autofit.md describes the search."""
