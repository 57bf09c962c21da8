"""Chained Markov melding: the paper's samplers, for a chain of any length.

"The paper" is Manderson & Goudie, *Combining chains of Bayesian models with Markov melding*,
Bayesian Analysis, doi:10.1214/22-BA1327. Equations are numbered as they come in its LaTeX source.

Submodel m has data Y_m, parameters psi_m of its own, and *links* phi_m that it shares with its
neighbours. Melding divides out each submodel's prior for its links, its *prior marginal*, and
puts one *pooled prior* in their place (Section 2.1, equation 9):

    p_meld(phi, psi | Y)  ∝  p_pool(phi)  *  prod_m  p_m(phi_m, psi_m, Y_m) / p_m(phi_m)

That is sampled in *stages*. Each takes some of the factors, and proposes the draws of earlier
stages. `melding.sample` runs every function in this folder. Read it in this order:

    pools.py       p_pool, as powers and mixtures of prior marginals (equations 16 to 24)
    plan.py        the order of the stages, and which factors each one takes (27)
    target.py      the density that one stage evaluates (28 and 29)
    blocks.py      stored draws, laid out to be proposed
    acceptance.py  one sweep, and its acceptance probabilities (30 to 35)
    merge.py       one Markov chain of one stage
    stages.py      running a stage, and tracing indices back to whole draws
    normal.py      the normal approximation (36 to 38)

    chain      the submodels. The paper has them in a row, and we allow any shape with no loop.
    replicate  one run of all the stages, with one Markov chain in each
    merge      a stage, which joins one submodel to the stored draws beside it, if there are any
    side       one neighbour's stored draws, in a merge
    unit       one of the paper's "individuals" (Appendix K), such as a patient
    plug-in    a submodel that is one point estimate, which holds its link fixed (Section 5.6)
    cut        said of a submodel that takes its links and gives nothing back. The paper has none.
    program    a submodel in Stan, say, which an engine outside this folder runs
"""
