"""Notebook widgets in ipywidgets and bqplot, which use only the public interface.

The accessor imports them on first use, and hands each a `Region`.

- `fitting` reads its `form`, runs a `job`, and shows the `results`.
- `simulation` draws the model that its `controls` or one of its `presets` give.
- `covariance` shows what `curves` computes.
- `explorer` joins those three in tabs.
- `blocks` holds the maps, charts, sliders and message line that they share.
"""
