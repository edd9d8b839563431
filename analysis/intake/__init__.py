"""The first stage: a spectrum's units, order and dead time, and whether it is sample or background."""
