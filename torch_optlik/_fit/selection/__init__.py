"""Who is held out, their loss, the search and its report. Nothing here estimates a model."""
