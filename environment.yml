# What hpcms is built on, from conda-forge. `pip install .` then adds hpcms and its other libraries.
name: hpcms
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.12
  - cxx-compiler
  - h5py
  - mpi4py
  - openmpi
  - petsc=*=real*
  - petsc4py
  - pip
  - scipy
