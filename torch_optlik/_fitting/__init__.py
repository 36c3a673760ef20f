"""From batches of rows to fitted Gaussians and settings."""
