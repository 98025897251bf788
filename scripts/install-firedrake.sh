#!/usr/bin/env bash
# Installs PETSc, SLEPc and Firedrake into the folder given as $1: from conda-forge's binaries, or
# from source where it has none. Each finished step leaves a stamp, so an interrupted run resumes.
set -euo pipefail

home=$1
conda=$home/conda
venv=$home/venv
log=$home/build.log
scripts=$(cd "$(dirname "$0")" && pwd)
pins=$scripts/pins.txt
series=$(sed -n 's/^petsc==\(.*\)\..*/\1/p' "$pins")  # Any bug-fix release of it will do.
binaries=(
  "petsc $series.* real*" "petsc4py $series.*" "slepc4py $series.*" "python 3.12.*" pip openmpi mpi4py
  c-compiler cxx-compiler fortran-compiler cmake ninja pkg-config libspatialindex
)
packages=(
  build-essential cmake gfortran git ca-certificates python3-dev python3-venv
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev
  libmumps-ptscotch-dev libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev
  libhwloc-dev libspatialindex-dev zlib1g-dev pkg-config flex bison ninja-build patchelf
)

fail() { echo "run: $*" >&2; exit 1; }

# Wheels built here hold paths into this folder, so pip's shared cache must not keep them.
install() { "$python" -m pip install --no-cache-dir --no-compile -c "$pins" "$@"; }
compile() { install --no-build-isolation --no-deps "$@"; }

step() {
  local name=$1 title=$2 started=$SECONDS
  [ -e "$home/$name.done" ] && return
  echo "$title" | tee -a "$log" >&2
  "step_$name" >>"$log" 2>&1 &
  local job=$!
  while kill -0 "$job" 2>/dev/null; do
    sleep 1
    (((SECONDS - started) % 60)) || echo "      $(((SECONDS - started) / 60)) min so far" >&2
  done
  wait "$job" || fail "$(cause_of_failure) See $log. The same command resumes from here."
  touch "$home/$name.done"
}

cause_of_failure() {
  if tail -n 40 "$log" | grep -qiE 'connection|sending request|timed out|name resolution'; then
    echo "a download failed. Check that this machine reaches PyPI and conda-forge."
  else
    echo "this step failed: $(tail -n 1 "$log")"
  fi
}

# ---- From binaries ----

step_binaries() {
  local tools=$home/rattler status=0
  if python3 -m pip --version; then
    python3 -m pip install --upgrade --target "$tools" -c "$pins" py-rattler
  else
    python3 -m venv "$tools/venv"
    "$tools/venv/bin/python" -m pip install --upgrade --target "$tools" -c "$pins" py-rattler
  fi
  PYTHONPATH=$tools python3 "$scripts/conda_packages.py" "$conda" "$home/downloads" "${binaries[@]}" || status=$?
  [ "$status" = 0 ] || [ "$status" = 3 ]  # With 3 there are no binaries, and the source is built.
  rm -rf "$tools"
}

step_build_tools() {
  install Cython scipy pkgconfig pybind11 petsctools firedrake-rtree libsupermesh rtree
}

step_on_binaries() {
  CFLAGS="-O0 -g0" compile --no-binary h5py h5py &  # It only calls HDF5, so it needs no optimising.
  local h5py=$!
  CFLAGS="-O1 -g0" compile firedrake
  wait "$h5py"
  install firedrake
  "$python" -c 'import firedrake, slepc4py'
}

from_binaries() {
  python=$conda/bin/python
  export PATH=$conda/bin:$PATH OMPI_CC=gcc OMPI_CXX=g++ OMPI_FC=gfortran
  export PETSC_DIR=$conda SLEPC_DIR=$conda HDF5_DIR=$conda PETSC_ARCH= CC=mpicc HDF5_MPI=ON
  step build_tools "[2/3] Firedrake's build tools (about 30 s)"
  step on_binaries "[3/3] Firedrake and h5py (about 90 s)"
  touch "$home/firedrake.done"
}

# ---- From source ----

missing_packages() {
  for package in "${packages[@]}"; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

use_petsc() {
  PETSC_DIR=$("$python" -m petsc --prefix)
  export PETSC_DIR PETSC_ARCH= CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi CFLAGS="-O1 -g0"
}

step_venv() {
  python3 -m venv --clear "$venv"
  install --upgrade pip setuptools wheel
  install Cython numpy scipy pkgconfig pybind11 mpi4py packaging
}

step_petsc() {
  local options=(
    --with-fortran-bindings=0 --with-x=0 --with-strict-petscerrorcode --with-zlib
    "--with-make-np=$(nproc)" --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2
    --with-hdf5-include=/usr/include/hdf5/openmpi
    "--with-hdf5-lib=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi/libhdf5.so"
    --with-scalapack-lib=-lscalapack-openmpi --with-mumps
    --with-ptscotch-include=/usr/include/scotch
    "--with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libscotch.so]"
    --with-suitesparse-include=/usr/include/suitesparse
    "--with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so]"
  )
  PETSC_CONFIGURE_OPTIONS="${options[*]}" install petsc
}

step_bindings() {
  use_petsc
  compile petsc4py &
  local petsc4py=$!
  compile slepc
  compile --no-binary h5py h5py
  wait "$petsc4py"
}

step_firedrake() {
  use_petsc
  SLEPC_DIR=$("$python" -c 'import slepc; print(slepc.get_slepc_dir())')
  export SLEPC_DIR
  install petsctools firedrake-rtree libsupermesh rtree
  compile slepc4py &
  local slepc4py=$!
  compile firedrake
  wait "$slepc4py"
  install firedrake slepc4py
  (cd "$home" && "$python" -c 'import firedrake, slepc4py')
}

install_system_packages() {
  local missing as_root=()
  missing=$(missing_packages | xargs)
  [ -n "$missing" ] || return 0
  if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || fail "there is no sudo; ask an administrator for: apt-get install $missing"
    as_root=(sudo)
  fi
  echo "[0/4] From apt, outside that folder (about 1 min): $missing" >&2
  # shellcheck disable=SC2086
  { "${as_root[@]}" apt-get update &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends $missing
  } >>"$log" || fail "apt failed; see $log"
}

from_source() {
  command -v apt-get >/dev/null ||
    fail "conda-forge has no PETSc for this machine, and building it needs Debian's apt. Activate a Firedrake environment or use the Firedrake container."
  echo "PETSc and SLEPc are built from source on this machine. That takes about 20 minutes on two cores." >&2
  install_system_packages
  python=$venv/bin/python
  export PATH=$venv/bin:$PATH
  step venv "[1/4] Python environment (about 1 min)"
  step petsc "[2/4] PETSc (about 10 min)"
  step bindings "[3/4] SLEPc, petsc4py and h5py (about 5 min)"
  step firedrake "[4/4] Firedrake and slepc4py (about 3 min)"
}

cat >&2 <<MESSAGE
Firedrake does not import here, so it will be installed, once. This takes about two minutes.
  what:      $(grep -E '^(petsc|slepc|firedrake)==' "$pins" | xargs), Open MPI and compilers
  from:      conda-forge and PyPI
  into:      $home (about 2 GB)
  to remove: rm -rf $(printf %q "$(dirname "$home")")
If you interrupt it, the same command resumes it.
MESSAGE

# Steps run in the background, where they would not hear Ctrl-C.
trap 'trap - INT TERM; kill 0' INT TERM
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
cd "$home"
# A build from source that has its PETSc is nearly done, so it is finished.
[ -e petsc.done ] || step binaries "[1/3] PETSc, SLEPc, MPI and compilers from conda-forge (about 30 s)"
if [ -d "$conda" ]; then from_binaries; else from_source; fi
