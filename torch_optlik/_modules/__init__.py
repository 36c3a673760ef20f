"""The `nn.Module`s, and their saved forms."""
