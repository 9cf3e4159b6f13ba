# Conda has no Firedrake, so it supplies the compilers and libraries, and pip builds Firedrake against them.
name: srfire
channels:
  - conda-forge
dependencies:
  - python=3.11
  - c-compiler
  - cxx-compiler
  - fortran-compiler
  - cmake
  - make
  - ninja
  - pkg-config
  - openmpi
  - mpi4py=4.1.2
  - numpy=2.4.6
  - scipy=1.17.1
  - h5py=3.16.0=mpi_openmpi*
  - petsc=3.26.0=real*
  - petsc4py=3.26.0
  - slepc=3.26.0=real*
  - slepc4py=3.26.0
  - pip
  - pip:
      - --constraint scripts/constraints.txt
      - firedrake==2026.10.0
      - .[test,bench,mfem]
variables:
  OMP_NUM_THREADS: "1"
