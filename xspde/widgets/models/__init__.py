"""The two widgets that show a model.

- `simulation` draws a model. It holds that as a `draft`, of which each of its `controls` edits one
  of the `settings`. The `presets` are the paper's systems.
- `covariance` shows the `curves` and the maps of `correlation` that a model has.
- `origin` is what both know of the fit that a model came from.
"""
