"""The ions of a PTR-MS's source. The primary ions saturate, so each is measured on a rare isotope."""

# The isotope, and how many primary ions each of its ions stands for.
PRIMARY_IONS = {"H3O+": ("H3[18O]+", 487.0), "NO+": ("[15N]O+", 274.0), "O2+": ("O[18O]+", 243.0)}
CLUSTER = ("H5O[18O]+", 242.0)

# These are fitted whether they are listed or not; N[17O]+ because it overlaps [15N]O+.
ALWAYS_FITTED = (*PRIMARY_IONS, *(isotope for isotope, _ in PRIMARY_IONS.values()), CLUSTER[0], "N[17O]+")
SOURCE_IONS = (*ALWAYS_FITTED, "H5O2+", "H7O3+", "H9O4+", "NO2+", "N2H+")
