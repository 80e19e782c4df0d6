"""ipywidgets and bqplot over the public interface. Imported on first use."""
