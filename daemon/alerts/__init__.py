"""The rules that raise and clear alerts."""
