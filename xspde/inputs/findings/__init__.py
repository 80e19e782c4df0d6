"""What looks wrong in some data. `fit`, `describe` and the workbench share these checks."""
