# conda env create -f environment.yml, from the project's folder.
name: bayes-coxiv
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - arviz>=1.0
  - arviz-plots>=0.8
  - arviz-stats>=0.8
  - cloudpickle>=3
  - filelock>=3.12
  - formulaic>=1.2,<2
  - h5netcdf>=1.6
  - h5py>=3.11
  - jinja2>=3.1
  - jupyterlab>=4
  - loky>=3.5
  - matplotlib>=3.9
  - numba>=0.61
  - numpy>=2.0
  - nutpie>=0.16.8,<0.17
  - pandas>=2.2
  - platformdirs>=4
  - pooch>=1.8
  - pyarrow>=16
  - pymc>=6.0
  - pytensor>=3.0
  - pytest>=8
  - scipy>=1.13
  - threadpoolctl>=3.5
  - tqdm>=4.66
  - xarray>=2025.9
  - pip
  - pip:
      - rdata>=1.1,<2
      - --editable .[files]
