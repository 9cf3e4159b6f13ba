#!/usr/bin/env bash
# Build Firedrake, PETSc and SLEPc into a virtual environment, at the versions in constraints.txt.
# Usage: build-stack.sh VENV [real|complex]
# Every compiled package is kept as a wheel in VENV/wheels, so a run that was interrupted resumes.
set -euo pipefail

venv=$(realpath -m "${1:?usage: build-stack.sh VENV [real|complex]}")
scalar=${2:-real}
constraints=$(dirname "$(realpath "$0")")/constraints.txt
wheels=$venv/wheels

debian_packages=(build-essential gfortran pkg-config cmake ninja-build zlib1g-dev python3-dev python3-venv
  openmpi-bin libopenmpi-dev libopenblas-dev libhdf5-openmpi-dev
  libmumps-dev libscalapack-openmpi-dev libptscotch-dev libmetis-dev libsuitesparse-dev)
if ! command -v dpkg >/dev/null; then
  echo "This build needs Debian's packages. Install Firedrake and slepc4py yourself: see docs/install.md." >&2
  exit 1
fi
if ! dpkg -s "${debian_packages[@]}" >/dev/null 2>&1; then
  as_root=()
  [ "$(id -u)" = 0 ] || as_root=(sudo)
  "${as_root[@]}" apt-get update
  "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends "${debian_packages[@]}"
fi

# PETSc's configure launches MPI programs, which Open MPI refuses to root without these.
export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
unset PETSC_DIR PETSC_ARCH SLEPC_DIR

[ -x "$venv/bin/pip" ] || python3 -m venv "$venv"
export PATH=$venv/bin:$PATH
install() { pip install --constraint "$constraints" "$@"; }

compile() {
  local started=$SECONDS
  if ! compgen -G "$wheels/$1-*.whl" >/dev/null; then
    # A wheel enters $wheels by a rename, so one that is there is whole.
    rm -rf "$wheels/partial"
    pip wheel --constraint "$constraints" --no-deps --no-build-isolation --no-cache-dir --no-binary "$1" \
      --wheel-dir "$wheels/partial" "$1"
    mv "$wheels/partial/$1"-*.whl "$wheels"
  fi
  pip install --no-deps "$wheels/$1"-*.whl
  echo "== $1: $((SECONDS - started)) s"
}

install --upgrade pip setuptools wheel patchelf Cython numpy scipy pybind11 pkgconfig mpi4py

hdf5=/usr/lib/$(gcc -print-multiarch)/hdf5/openmpi
export PETSC_CONFIGURE_OPTIONS="--with-scalar-type=$scalar --with-fortran-bindings=0 --with-x=0 \
  --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 --with-make-np=$(nproc) \
  --with-blaslapack-lib=-lopenblas --with-zlib --with-metis --with-suitesparse \
  --with-suitesparse-include=/usr/include/suitesparse \
  --with-suitesparse-lib=[libspqr.so,libumfpack.so,libklu.so,libcholmod.so,libbtf.so,libccolamd.so,libcolamd.so,libcamd.so,libamd.so,libsuitesparseconfig.so] \
  --with-mumps --with-scalapack-lib=-lscalapack-openmpi \
  --with-ptscotch-include=/usr/include/scotch \
  --with-ptscotch-lib=[libptesmumps.so,libptscotch.so,libptscotcherr.so,libesmumps.so,libscotch.so,libscotcherr.so] \
  --with-hdf5-include=/usr/include/hdf5/openmpi --with-hdf5-lib=[$hdf5/libhdf5_hl.so,$hdf5/libhdf5.so]"
compile petsc
CFLAGS="-O1 -g0" compile petsc4py
compile slepc
CFLAGS="-O1 -g0" compile slepc4py
CC=mpicc CFLAGS="-O1 -g0" HDF5_MPI=ON HDF5_PKGCONFIG_NAME=hdf5-openmpi compile h5py
install petsctools firedrake-rtree libsupermesh rtree
CFLAGS="-O2 -g0" compile firedrake
install "$wheels"/firedrake-*.whl

OMP_NUM_THREADS=1 python -c "import firedrake, slepc4py"
touch "$venv/complete"
