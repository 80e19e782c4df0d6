"""The engine for replicates that are linked: by time, or by a part that persists through all."""
