# conda env create -f environment.yml, from the project's folder.
# conda-forge gives Python and the compiled numerical libraries. pip adds whatever else
# pyproject.toml asks for, so the dependencies and their versions are listed only there.
name: bayes-coxiv
channels:
  - conda-forge
dependencies:
  - python=3.12
  - numba
  - numpy
  - pandas
  - pyarrow
  - scipy
  - pip
  - pip:
      - --editable .[files,notebooks]
