"""The likelihood and the posterior at given parameters, on a mesh or densely."""
