"""From the model's Gaussians to distributions on the data's scale."""
