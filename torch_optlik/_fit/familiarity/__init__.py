"""The signals that tell unfamiliar rows, and their ranks among held-out ones."""
