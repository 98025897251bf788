"""Precompile PETSc's header for the tests, which halves the time to compile each kernel.

A first run of the tests compiles about two thousand Firedrake kernels, and the C compiler spends
half of that time on reading petsc.h. The kernels themselves are compiled with the usual options.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import petsctools

HEADER = "#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n"
KERNEL_OPTIONS = ["-fPIC", "-std=gnu11", "-march=native", "-O3", "-ffast-math"]  # Those of PyOP2.


def use_precompiled_header():
    """Tell PyOP2 to include the header. GCC reads its text instead if it cannot use it."""
    if "PYOP2_CFLAGS" in os.environ or sys.platform != "linux":
        return  # On a Mac, PyOP2 passes Clang other options, and Clang then refuses the header.
    compiler = shlex.split(petsctools.get_petscvariables()["CC"])
    includes = list(petsctools.get_petsc_dirs(prefix="-I", subdir="include"))
    version = repr([os.getuid(), compiler, includes, sorted(petsctools.get_petscconf_h())])
    name = f"fem-lagrom-tests-{hashlib.sha256(version.encode()).hexdigest()[:12]}"
    header = Path(tempfile.gettempdir(), name, "petsc_kernels.h")
    header.parent.mkdir(mode=0o700, exist_ok=True)
    if not header.with_suffix(".h.gch").exists():
        header.write_text(HEADER)
        with tempfile.TemporaryDirectory(dir=header.parent) as folder:
            partial = Path(folder, "header.gch")
            options = [*KERNEL_OPTIONS, *includes, "-c", "-x", "c-header", header, "-o", partial]
            subprocess.run([*compiler, *options], check=True)
            partial.replace(header.with_suffix(".h.gch"))
    os.environ["PYOP2_CFLAGS"] = shlex.join([*includes, "-include", str(header)])
