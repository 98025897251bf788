"""The whole ocean study on an irregular basin with an island, read from a Gmsh file."""

import subprocess
import sys

small = ["equation.degree=1", "reynolds=20", "rossby=0.02", "start=0.1", "stop=0.5", "count=11"]
small += ["r=3", "bases=alpha", "regimes=predictive"]
settings = [f"--set={setting}" for setting in small if "--small" in sys.argv]
subprocess.run(
    [sys.executable, "-m", "fem_lagrom", "study", "bay", "--out=runs/bay", *settings], check=True
)
