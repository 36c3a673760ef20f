"""What any classifier does with held-out samples, whether they are rows or sets."""
