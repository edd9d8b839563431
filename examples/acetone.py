"""From a PTR-MS's raw file to a plot of acetone: python examples/acetone.py run1.h5"""

import sys

import matplotlib.pyplot as plt

import tofstream

tree = tofstream.process(sys.argv[1:], profile="ptr", out="data")

# A flag means "do not trust this".
acetone = tree.to_dataset().sel(ion="C3H7O+")
rate = acetone["ion_rate"].where(acetone["flags"] == 0)
sigma = acetone["ion_rate_sigma"]

rate.plot()
plt.fill_between(rate["time"], rate - sigma, rate + sigma, alpha=0.3)
plt.ylabel("Acetone (ions/s)")
plt.savefig("acetone.png")
print(f"Acetone: {float(rate.mean()):.0f} ions/s on average; see acetone.png")
