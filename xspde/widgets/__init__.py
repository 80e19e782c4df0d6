"""Notebook widgets in ipywidgets and bqplot, which reach models and fits as users do.

The accessor imports them on first use.

- `fitting` is the workbench. It prepares its `data`, does its `work`, and shows both on `pages`.
- `models` has the simulation and the cross-covariance widgets.
- `explorer` joins those three in tabs.
- `blocks` holds the maps, charts, controls and notices that they share.
- `region` is the part of the world that they show, and `script` the code that they hand out.
- `digits` and `messages` put numbers and errors into words, and `caching` keeps slow results.
"""
