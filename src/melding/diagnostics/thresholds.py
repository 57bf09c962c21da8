"""The limits beyond which checks warn, each with its reason. Sds are those of the meld."""

# Convergence. The first two are from Vehtari et al., Bayesian Analysis 16, 2021.
R_HAT = 1.01
ESS_FOR_EACH_CHAIN = 100  # Of up to four chains. With fewer, R-hat and the ESS are unreliable.
R_HAT_FALSE_ALARMS = 0.002  # The limit rises until chance alone passes it this seldom in a fit.
SEPARATE_MODES = 30  # Chains whose own ESSs sum to this many times their joint ESS sit apart.
BFMI = 0.3  # Stan's own limit (Betancourt, arXiv 1604.00695).
DIVERGENT_SHARE = 0.015  # Sound fits with steep tails have up to a third of this.

# Stored draws.
EFFECTIVE = 100  # Their error is then a tenth of an sd.
PARETO_K = 0.7  # Beyond it, importance weights mislead (Vehtari et al., JMLR 25, 2024),
HEAVY_WEIGHTS = 0.1  # unless their ESS is still this share of the draws.
COARSE_GRID = 0.6  # Sds for each step of rounding. At 0.6 a normal's sd is still right to 1.2%.
UNSEEN_ODDS = 0.1  # Of an unseen discrete value, against the present one: a visible share.
UNSEEN_ODDS_IF_MIXED = 10.0  # Beside a continuous link, the value tried may be impossible.
UNSEEN_SHIFT = 0.2  # Sds by which an unseen tail may move a mean. The tail is only a guess,
UNSEEN_WIDENING = 1.3  # so these two allow more than is allowed to a fitted density.
HEAVY_TAIL = 8.0  # The log likelihood by which a t must beat a normal, as chance can favour it.

# Conflict is noted below this p-value, once adjusted for the number of elements compared.
CONFLICT = 0.001

# Fitted densities and regression adjustments.
FITTED_ERROR = 0.15  # Sds. With this bias a 95% interval still covers 94.7% of the time.
BEYOND_DRAWS = 0.05  # Of the meld, past 999 draws in 1,000: 50 times what those draws have there.
OUT_OF_ORDER = 0.01  # Of the meld, breaking an order that every draw keeps.
PRIOR_ESS = 0.2  # As a share of the prior draws. Held-out ones must be nearly independent.
ESTIMATED_ELEMENTS = 6  # Beyond this, no practical number of prior draws pins a density down.

# Mistakes in what the user gave. A right model is within rounding or noise of zero on each.
GRADIENT_ERROR = 0.1  # Relative to the slope, or to one over the parameter's scale.
UNIT_DENSITY_ERROR = 1e-4  # Rounding, in a difference of large log densities.
UNIT_CORRELATION = 0.1  # Beyond 1.5 times what units that are shifted in time show.
MASS_RATIO = 0.05  # In the log, beyond four standard errors. It moves a weight of 0.5 by 0.01.
STATED_PRIOR_GAP = 0.01  # The sd of log(given prior / program's). Rounding stays under it.
ESTIMATED_PRIOR_GAP = 0.3  # The same, for an estimate of the program's: twice its allowed error.
IMPOSSIBLE_DRAWS = 0.01  # Where a submodel's own prior marginal is zero. Rounding causes a few.
ROUNDED_DRAWS = 0.01  # Within 10,000 roundings of a bound. Mass is then being lost beyond them.
