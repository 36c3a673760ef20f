"""What `plots` needs besides drawing."""
