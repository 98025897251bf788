#!/usr/bin/env bash
# Builds PETSc, SLEPc and Firedrake from apt and PyPI into the folder given as $1.
# Each finished step leaves a stamp, so an interrupted build resumes where it stopped.
set -euo pipefail

home=$1
venv=$home/venv
log=$home/build.log
pins=$(cd "$(dirname "$0")" && pwd)/pins.txt
packages=(
  build-essential cmake gfortran git ca-certificates python3-dev python3-venv
  libopenmpi-dev openmpi-bin libopenblas-dev libhdf5-openmpi-dev libmumps-dev
  libmumps-ptscotch-dev libptscotch-dev libscalapack-openmpi-dev libsuitesparse-dev
  libhwloc-dev libspatialindex-dev zlib1g-dev pkg-config flex bison ninja-build patchelf
)

fail() { echo "run: $*" >&2; exit 1; }

missing_packages() {
  for package in "${packages[@]}"; do
    dpkg-query -W -f='${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

# Wheels built here hold paths into this venv, so pip's shared cache must not keep them.
install() { "$venv/bin/python" -m pip install --no-cache-dir -c "$pins" "$@"; }
compile() { install --no-build-isolation --no-deps "$@"; }

use_petsc() {
  PETSC_DIR=$("$venv/bin/python" -m petsc --prefix)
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
  SLEPC_DIR=$("$venv/bin/python" -c 'import slepc; print(slepc.get_slepc_dir())')
  export SLEPC_DIR
  install petsctools firedrake-rtree libsupermesh rtree
  compile slepc4py &
  local slepc4py=$!
  compile firedrake
  wait "$slepc4py"
  install firedrake slepc4py
  (cd "$home" && "$venv/bin/python" -c 'import firedrake, slepc4py')
}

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
  wait "$job" || { tail -n 20 "$log" >&2; fail "this step failed; see $log, then run the same command to resume"; }
  touch "$home/$name.done"
}

command -v apt-get >/dev/null ||
  fail "Firedrake does not import, and building it needs Debian's apt. Activate a Firedrake environment or use the Firedrake container."
mapfile -t missing < <(missing_packages)
cat >&2 <<MESSAGE
Firedrake does not import here, so it will be built, once. This takes about 20 minutes on two cores.
  from apt:  ${missing[*]:-nothing more}
  from PyPI: $(grep -E '^(petsc|slepc|firedrake)==' "$pins" | xargs) and their dependencies
  into:      $home
  log:       $log
If you interrupt it, the same command resumes it.
MESSAGE

if ((${#missing[@]})); then
  as_root=()
  if [ "$(id -u)" != 0 ]; then
    command -v sudo >/dev/null || fail "there is no sudo; ask an administrator for: apt-get install ${missing[*]}"
    as_root=(sudo)
  fi
  echo "[0/4] System packages (about 1 min)" >&2
  { "${as_root[@]}" apt-get update &&
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${missing[@]}"
  } >>"$log" || fail "apt failed; see $log"
fi

# Steps run in the background, where they would not hear Ctrl-C.
trap 'trap - INT TERM; kill 0' INT TERM
export PATH=$venv/bin:$PATH OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONPATH
cd "$home"
step venv "[1/4] Python environment (about 1 min)"
step petsc "[2/4] PETSc (about 10 min)"
step bindings "[3/4] SLEPc, petsc4py and h5py (about 5 min)"
step firedrake "[4/4] Firedrake and slepc4py (about 3 min)"
