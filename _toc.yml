format: jb-book
root: paper/index
parts:
  - caption: The report
    chapters:
      - file: paper/report
      - file: paper/method
      - file: analyses/00-one-page
  - caption: The analyses
    numbered: 1
    chapters:
      - file: analyses/01-tutorial
      - file: analyses/02-pooling
      - file: analyses/03-owls
      - file: analyses/04-icu-cohort
      - file: analyses/05-icu-submodels
      - file: analyses/06-icu-survival
      - file: analyses/07-engines
      - file: analyses/08-long-chains
      - file: analyses/09-audit
      - file: analyses/10-claims
      - file: analyses/11-hoopoe
  - caption: Simulation studies
    numbered: 1
    chapters:
      - file: analyses/12-simulator
      - file: analyses/13-slips
      - file: analyses/14-pool
      - file: analyses/15-hazard
      - file: analyses/16-recommended
  - caption: For reviewers
    chapters:
      - file: paper/reproducibility
      - file: data-raw/README
      - file: paper/published/README
      - file: paper/references
      - file: paper/colophon
  - caption: Manual
    chapters:
      - file: docs/commands
      - file: docs/files
      - file: docs/library
      - file: docs/engines
      - file: docs/splitting
      - file: docs/clusters
      - file: docs/performance
      - file: docs/architecture
      - file: docs/api
