# The full environment, with every engine:
#   conda env create -f environment.yml && conda activate melding && melding doctor
name: melding
channels:
  - conda-forge
dependencies:
  - python=3.11
  - pip
  - make
  - cxx-compiler
  - r-base
  - rpy2=3.5
  - jags
  - r-rjags
  - r-nimble
  - cmdstan
  - postgresql
  - pip:
      - --constraint constraints.txt
      - --editable .[dev,stan]
