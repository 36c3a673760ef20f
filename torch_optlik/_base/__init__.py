"""What the classifiers of rows and of sets share, as modules."""
