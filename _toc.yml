format: jb-book
root: paper/index
parts:
  - caption: The report
    chapters:
      - file: paper/report
  - caption: The paper, section by section
    numbered: 1
    chapters:
      - file: analyses/01-pooling
      - file: analyses/02-samplers
      - file: analyses/03-owls
      - file: analyses/04-icu-cohort
      - file: analyses/05-icu-submodels
      - file: analyses/06-icu-survival
  - caption: Our review of it
    numbered: 1
    chapters:
      - file: analyses/review/ledger
      - file: analyses/review/audit
      - file: analyses/review/simulator
      - file: analyses/review/slips
      - file: analyses/review/pool
      - file: analyses/review/recommended
  - caption: Beyond the paper
    numbered: 1
    chapters:
      - file: analyses/beyond/hoopoes
      - file: analyses/beyond/hpv
      - file: analyses/beyond/long-chains
      - file: analyses/beyond/other-software
      - file: analyses/beyond/flexible-hazard
  - caption: For reviewers
    chapters:
      - file: paper/reproducibility
      - file: data-raw/README
      - file: paper/published/README
      - file: paper/references
      - file: paper/colophon
  - caption: Manual
    chapters:
      - file: docs/tutorial
      - file: docs/recipes
      - file: docs/library
      - file: docs/conflict
      - file: docs/diagnostics
      - file: docs/engines
      - file: docs/splitting
      - file: docs/clusters
      - file: docs/commands
      - file: docs/files
      - file: docs/performance
      - file: docs/architecture
      - file: docs/api
