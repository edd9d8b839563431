"""Width, baseline and noise, and the constrained fit that uses them."""
