"""From a Dataset to arrays: locations, values, the mean's terms, targets and meshes."""
