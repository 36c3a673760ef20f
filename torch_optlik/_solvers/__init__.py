"""From a squared distance or a spectrum to the optimum. They know nothing of classes."""
