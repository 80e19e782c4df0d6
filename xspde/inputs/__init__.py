"""From a Dataset to arrays. Start at `inputs.Inputs`, which calls the other modules in turn."""
