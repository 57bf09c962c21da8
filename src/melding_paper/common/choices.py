"""The names that a user may choose among. They are apart so that `--help` loads no study."""

STUDIES = ("pooling", "owls", "icu", "hoopoe", "long-chain")
VARIANTS = ("published", "text", "corrected", "neutral", "recommended")
ENGINES = ("python", "jags", "nimble", "stan", "paper")
HAZARDS = ("weibull", "piecewise")
AUDITS = (
    "switches",
    "doubt",
    "prediction",
    "bands",
    "units",
    "calibration",
    "hazard",
    "retest",
    "candidates",
    "recommended",
)
RECORDS = ("owls", "papers-engines", "engines", "hoopoe")
INSTALLABLE = ("jags", "nimble", "cmdstan", "pystan", "pymc", "numpyro")
