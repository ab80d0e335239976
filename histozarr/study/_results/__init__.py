"""Opening what a run made."""
