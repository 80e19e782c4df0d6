"""Notebook widgets in ipywidgets and bqplot, which reach models and fits as users do.

The accessor imports them on first use.

- `fitting` is the workbench. Its `pages` show what `data` prepares and what `work` computes.
- `simulation` draws the model that its `controls` or one of its `presets` give.
- `covariance` shows what `curves` computes.
- `explorer` joins those three in tabs.
- `blocks` holds the maps, charts, sliders and notices that they share.
- `region` is the part of the world that they show, and `script` the code that they hand out.
"""
