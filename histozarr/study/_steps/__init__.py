"""One file for each kind of step, with the function that plans it."""
