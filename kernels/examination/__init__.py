"""The free fit of a sum, one nominal mass at a time, which finds the peaks that the model lacks."""
