"""Stands in for your simulator: reads a deck and an argument, and prints a result."""

import sys
from pathlib import Path

deck = {name: float(value) for name, value in map(str.split, Path(sys.argv[1]).read_text().splitlines())}
bending = 4 * float(sys.argv[2]) * deck["length"] ** 3
print("deflection =", bending / (deck["stiffness"] * deck["width"] * deck["height"] ** 3))
