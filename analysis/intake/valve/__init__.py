"""When the valve or chopper of an aerosol instrument really switches, as the alternation in the signal shows."""
