"""The paper's optimistic likelihoods as layers. They know nothing of fitting."""
