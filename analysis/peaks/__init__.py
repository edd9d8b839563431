"""The peak model, how it is learned, and the constrained fit that uses it."""
