# conda env create -f environment.yml && conda activate collectorlab && uv pip install -e ".[study]"
# uv adds the project and the packages that conda-forge lacks at the required version. A `pip:`
# section cannot: pip refuses sunpeek-exampledata, which declares Python < 3.14.
# The lower bounds are those of pyproject.toml, which tests/test_install.py checks.
name: collectorlab
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.14
  - git
  - uv
  - fluids>=1.3.1
  - ht>=1.2.0
  - ipykernel>=7.4.0
  - lazy_loader>=0.6
  - matplotlib-base>=3.11.2
  - numpy>=2.5.5,<2.6  # Numba's upper bound
  - openpyxl>=3.1.5
  - papermill>=2.7.0
  - rich>=15.0.0
  - ruamel.yaml>=0.19.1
  - scipy>=1.18.1
