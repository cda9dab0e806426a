# rattler-build build --recipe packaging/conda
package:
  name: hpcms
  version: 0.2.0

source:
  path: ../..

build:
  script: python -m pip install --no-deps --no-build-isolation .
  python:
    entry_points:
      - hpcms = hpcms.cli:main

requirements:
  build:
    - ${{ compiler('c') }}
    - ${{ compiler('cxx') }}
  # The compiled modules link to neither MPI nor PETSc, so one package serves every MPI.
  host:
    - cython >=3.1
    - pip
    - python 3.12.*
    - setuptools >=77
  run:
    - h5netcdf >=1.1
    - h5py >=3.8
    - matplotlib-base >=3.6
    - mpi4py >=3.1
    - numpy >=1.23
    - petsc * real*
    - petsc4py >=3.15
    - pyarrow >=14
    - python
    - scikit-image >=0.22
    - scipy >=1.10
    - threadpoolctl >=3
    - tqdm >=4.60
    - trimesh >=4.4

tests:
  - script:
      - hpcms doctor
      - hpcms demo -o terrain.png

about:
  summary: Kernel reconstruction of functions from scattered data, on a laptop or a cluster
  license: BSD-3-Clause
  license_file: LICENSE
