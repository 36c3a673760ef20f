"""From a user's options, batches, labels and backbone to checked rows."""
