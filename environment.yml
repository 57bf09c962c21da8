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
  - r-base=4.4
  # pip builds rpy2 against these, as conda-forge has no 3.5 later than 3.5.11.
  - c-compiler
  - liblzma-devel
  - zlib
  - jags=4.3.2
  - r-rjags
  - r-nimble=1.4.1  # It has no ARM build. There, delete this line and see docs/engines.md.
  - cmdstan=2.39
  - postgresql
  - pip:
      - --constraint constraints.txt
      - --editable .[dev,r,stan,pymc,numpyro]
