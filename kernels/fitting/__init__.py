"""The constrained fit that every spectrum gets, with its errors and flags."""
