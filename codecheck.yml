---
# `make results` recreates every file below. A codechecker adds their name and report.
version: https://codecheck.org.uk/spec/config/1.0/
paper:
  title: "[Re] Combining chains of Bayesian models with Markov melding"
  authors:
    - name: The melding developers
  reference: A replication of https://doi.org/10.1214/22-BA1327
manifest:
  - { file: results/pooling/pooled-priors.png, comment: Figure 3 of the paper }
  - { file: results/pooling/pools.csv, comment: Moments of the ten pooled priors }
  - { file: results/owls/intervals.png, comment: Figure 5 }
  - { file: results/owls/population.png, comment: The latent population }
  - { file: results/owls/summary.csv, comment: The eight owl posteriors }
  - { file: results/icu/schematics.png, comment: Figure 6 }
  - { file: results/icu/fits.png, comment: Figure 7 (simulated without MIMIC-III) }
  - { file: results/icu/densities.png, comment: Figure 8 (simulated without MIMIC-III) }
  - { file: results/icu/alpha.png, comment: Figure 9 (simulated without MIMIC-III) }
  - { file: results/icu/survival.png, comment: Figure 10 (simulated without MIMIC-III) }
  - { file: results/icu/prior-pf.png, comment: Figure 12 (simulated without MIMIC-III) }
  - { file: results/icu/prior-survival-time.png, comment: Figure 13 (simulated without MIMIC-III) }
  - { file: results/icu/prior-survival-joint.png, comment: Figure 14 (simulated without MIMIC-III) }
  - { file: results/icu/summary.csv, comment: The nine ICU distributions (simulated without MIMIC-III) }
  - { file: results/long-chain/by-length.png, comment: Error and cost against length (simulated) }
  - { file: results/long-chain/by-conflict.png, comment: Error and cost against conflict (simulated) }
  - { file: results/verify/claims.csv, comment: The ledger of claims }
