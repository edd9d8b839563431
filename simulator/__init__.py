"""Instruments with known truth. Their peak shapes and forward model share no code with the fit."""
