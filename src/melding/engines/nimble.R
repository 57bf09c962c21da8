# Build and compile a model whose `held` nodes are set from outside and whose other unknowns
# NIMBLE's own samplers update. Returns functions of the compiled objects.
nimble_compile <- function(code, data, initial, held, monitors) {
  suppressPackageStartupMessages(library(nimble))
  nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE, checkModel = FALSE)
  # A node with no data below it is a prediction to NIMBLE, which its samplers would ignore.
  # But a link is set from outside, and so informs its parents just as data do.
  nimbleOptions(MCMCusePredictiveDependenciesInCalculations = length(held) > 0,
                MCMCusePosteriorPredictiveSampler = length(held) == 0)
  found <- new.env()
  found$sizes <- list()
  pruned <- prune(in_nimbles_terms(parse(text = code, keep.source = FALSE)[[1]], found), data, found)
  code <- as.call(c(as.name("{"), flatten(pruned)))
  observed <- names(data) %in% found$stochastic
  sizes <- found$sizes[!vapply(found$sizes, anyNA, NA) & !names(found$sizes) %in% names(data)]
  model <- nimbleModel(code, data[!observed], data[observed], initial, sizes, calculate = FALSE)
  unknown <- setdiff(c(monitors, sub("\\[.*", "", held)), model$getVarNames())
  if (length(unknown)) stop("the model has no node ", unknown[1], call. = FALSE)

  scalars <- function(nodes) unlist(lapply(nodes, model$expandNodeNames, returnScalarComponents = TRUE))
  latent <- setdiff(model$getNodeNames(stochOnly = TRUE, includeData = FALSE), model$expandNodeNames(held))
  if (!setequal(scalars(model$expandNodeNames(held)), scalars(held))) {
    stop("a link must take the whole of the multivariate node ", held[1], call. = FALSE)
  }
  mcmc <- buildMCMC(configureMCMC(model, nodes = latent, monitors = monitors, print = FALSE))
  recorded <- scalars(monitors)
  stepper <- nimbleFunction(
    setup = function(model, mcmc, held, recorded) {
      dependents <- model$getDependencies(held)
    },
    run = function(x = double(1)) {
      values(model, held) <<- x
      returnType(double())
      if (model$calculate(held) == -Inf) return(-Inf)
      return(model$calculate(dependents))
    },
    methods = list(step = function(x = double(1)) {
      values(model, held) <<- x
      model$calculate(dependents)
      mcmc$run(1, reset = FALSE, resetMV = TRUE, progressBar = FALSE)
      returnType(double(1))
      return(values(model, recorded))
    })
  )
  compiled <- compileNimble(model)
  parts <- if (length(held)) {
    compileNimble(mcmc, stepper(model, mcmc, scalars(held), recorded), project = model)
  } else {
    list(compileNimble(mcmc, project = model))
  }
  blank <- sapply(model$getVarNames(), function(name) model[[name]], simplify = FALSE)

  # The compiled model serves many chains, so each starts by putting everything back.
  start <- function(seed, x) {
    set.seed(seed)
    for (name in names(blank)) compiled[[name]] <- blank[[name]]
    if (length(held)) {
      if (length(x) != length(scalars(held))) {
        stop("the stored links have ", length(x), " elements, but their nodes ", held[1],
             " and so on have ", length(scalars(held)), call. = FALSE)
      }
      values(compiled, scalars(held)) <- x
    }
    parts[[1]]$run(0, reset = TRUE)
    nodes <- model$getNodeNames(stochOnly = TRUE)
    if (!length(held) && !is.finite(compiled$calculate())) parts[[1]]$run(200, reset = FALSE)
    if (!length(held) && !is.finite(compiled$calculate())) {
      bad <- Find(function(node) !is.finite(compiled$getLogProb(node)), nodes)
      stop("the starting density is zero at ", bad, call. = FALSE)
    }
    recorded
  }
  run <- function(draws, warmup, thin) {
    parts[[1]]$run(warmup + draws * thin, nburnin = warmup, thin = thin)
    as.matrix(parts[[1]]$mvSamples)
  }
  list(start, run, function(x) parts[[2]]$run(x), function(x) parts[[2]]$step(x))
}
