"""`FlexibleQDA` and its frozen form: a head, with the further terms of a logit."""
