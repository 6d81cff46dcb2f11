name: kirchfrac
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - mpich
  - petsc=*=real*
  - petsc4py
  - c-compiler  # forms are compiled at run time
  - h5py
  - matplotlib
  - meshio
  - numpy
  - psutil
  - pydantic
  - scipy
  - threadpoolctl
  - tqdm
  - jupyterlab
  - jupytext
  - mpmath
  - python-gmsh
  - pip
  - pip:
      - .
