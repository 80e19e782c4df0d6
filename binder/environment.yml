name: xspde
channels:
  - conda-forge
dependencies:
  - python=3.12
  - pip
  - ipykernel>=7.4
  - ipywidgets>=8.1
  - jupyterlab>=4.2
  - matplotlib-base>=3.9
  - netcdf4>=1.7
  - numba>=0.60
  - numpy>=2.0
  - openpyxl>=3.1
  - pandas>=2.2.2
  - pillow>=10
  - scikit-sparse>=0.4.16
  - scipy>=1.13
  - shapely>=2.0
  - threadpoolctl>=3.2
  - tqdm>=4.66
  - xarray>=2024.7
  - pip:
      - bqplot>=0.13
