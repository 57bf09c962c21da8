"""Chained Markov melding: the paper's samplers, for a chain of any length.

"The paper" is Manderson & Goudie, *Combining chains of Bayesian models with Markov melding*,
Bayesian Analysis, doi:10.1214/22-BA1327. Equations are numbered as they come in its LaTeX source.

Submodel m has data Y_m, parameters psi_m of its own, and *links* phi_m that it shares with its
neighbours. Melding divides out each submodel's prior for its links, its *prior marginal*, and
puts one *pooled prior* in their place (Section 2.1, equation 9):

    p_meld(phi, psi | Y)  ∝  p_pool(phi)  *  prod_m  p_m(phi_m, psi_m, Y_m) / p_m(phi_m)

That is sampled in *stages*. Each takes some of the factors, and proposes the draws of earlier
stages. To check this against the paper, read:

    pools.py      p_pool, as powers and mixtures of prior marginals
    plan.py       the order of the stages, and which factors each one takes
    target.py     `form_target` and `log_target`: the density that one stage evaluates
    proposals.py  `metropolis_hastings`, and the proposal of stored draws
    merge.py      one Markov chain of one stage
    stages.py     the stages in order, and the tracing of indices back to whole draws

`kernels.py` is ordinary adaptive MCMC for psi_m. The other files describe models and tie a user's
functions to variables. Nothing here imports any other folder of the library.

    merge      a stage after the first, which joins one submodel to the stored draws beside it
    side       the stored draws on a merge's left, or those on its right
    unit       one of the paper's "individuals" (Appendix K), such as a patient
    plug-in    a submodel that is one point estimate, which holds its link fixed (Section 5.6)
    program    a submodel in Stan, say, which an engine outside this folder runs
"""
