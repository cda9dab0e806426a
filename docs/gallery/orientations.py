"""A clean orientation map of steel: python orientations.py steel.ang

The map is DC06_2uniax.ang of MTEX's sample data. The picture needs the extra `orientations`.
"""

import sys

import numpy as np

import hpcms

scan = hpcms.OrientationMap(sys.argv[1])
clean = scan.cleaned()
clean.save("clean.ang")
for name, each in {"measured": scan, "cleaned": clean}.items():
    print(f"mean KAM, {name}: {np.nanmean(each.misorientations()):.2f}°")
hpcms.plot_orientations("orientations.jpg", clean)
