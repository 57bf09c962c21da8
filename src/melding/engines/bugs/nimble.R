nimble_model <- function(code, data, initial, functions) {
  suppressPackageStartupMessages(library(nimble))
  nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE, checkModel = FALSE)
  eval(parse(text = functions, keep.source = FALSE), globalenv())
  found <- new.env()
  found$sizes <- list()
  code <- with_lengths(parse(text = code, keep.source = FALSE)[[1]], data)
  code <- as.call(c(as.name("{"), flatten(prune(in_nimbles_terms(code, found), data, found))))
  observed <- names(data) %in% found$stochastic
  sizes <- found$sizes[!vapply(found$sizes, anyNA, NA) & !names(found$sizes) %in% names(data)]
  code <- with_subscripts(code, data, sizes)
  nimbleModel(code, data[!observed], data[observed], initial, sizes, calculate = FALSE, userEnv = globalenv())
}

# The whole nodes that hold these elements.
nimble_nodes <- function(model, nodes) {
  unknown <- setdiff(sub("\\[.*", "", nodes), model$getVarNames())
  if (length(unknown)) stop("the model has no node ", unknown[1], call. = FALSE)
  if (length(nodes)) model$expandNodeNames(nodes) else character()
}

nimble_shapes <- function(model, variables) {
  nimble_nodes(model, variables)
  lapply(lapply(variables, model$getVarInfo), function(info) as.numeric(info$maxs[seq_len(info$nDim)]))
}

# The distribution of the one node that is just these `size` elements, or "".
nimble_family <- function(model, elements, size) {
  node <- intersect(nimble_nodes(model, elements), model$getNodeNames(stochOnly = TRUE))
  is_whole <- length(node) == 1 && length(model$expandNodeNames(node, returnScalarComponents = TRUE)) == size
  if (is_whole) model$getDistribution(node) else ""
}

# The two ends of every edge, then the random nodes without data, and those with.
nimble_graph <- function(model) {
  maps <- model$modelDef$maps
  list(maps$graphID_2_nodeName[maps$edgesFrom], maps$graphID_2_nodeName[maps$edgesTo],
       model$getNodeNames(stochOnly = TRUE, includeData = FALSE), model$getNodeNames(dataOnly = TRUE))
}

nimble_simulate <- function(model, variables, count, seed) {
  set.seed(seed)
  nodes <- model$getNodeNames()
  elements <- model$expandNodeNames(variables, returnScalarComponents = TRUE)
  rows <- replicate(count, { model$simulate(nodes); values(model, elements) })
  matrix(rows, count, byrow = TRUE, dimnames = list(NULL, elements))
}

# Build a model whose `held` nodes are set from outside. Compiling it is a separate, slower step.
# The `inputs` among those have no density. Nor have the `removed` nodes, which never move.
nimble_build <- function(code, data, initial, held, monitors, functions, inputs, removed) {
  model <- nimble_model(code, data, initial, functions)
  nimble_nodes(model, monitors)
  inputs <- nimble_nodes(model, inputs)
  scalars <- function(nodes) {
    as.character(unlist(lapply(nodes, model$expandNodeNames, returnScalarComponents = TRUE)))
  }
  whole <- nimble_nodes(model, held)
  if (!setequal(scalars(whole), scalars(held))) {
    stop("a link must take the whole of the multivariate node ", held[1], call. = FALSE)
  }
  for (name in intersect(names(Filter(anyNA, data)), model$getVarNames())) {
    gaps <- which(is.na(array(data[[name]], dim(as.array(model[[name]])))), arr.ind = TRUE)
    holders <- model$expandNodeNames(paste0(name, "[", apply(gaps, 1, paste, collapse = ", "), "]"))
    if (length(mixed <- intersect(holders, model$getNodeNames(dataOnly = TRUE)))) {
      stop("only part of the multivariate node ", mixed[1], " is observed. Give the observed elements ",
           "a distribution of their own, and the others one given those", call. = FALSE)
    }
  }
  unknowns <- model$getNodeNames(stochOnly = TRUE, includeData = FALSE)
  if (length(observed <- setdiff(whole, c(unknowns, setdiff(inputs, model$getNodeNames(dataOnly = TRUE)))))) {
    stop("a link must be a stochastic node with no data, and ", observed[1], " is not; ",
         "leave it out of the data, or link the nodes that it is computed from", call. = FALSE)
  }
  latent <- setdiff(unknowns, c(whole, removed))
  kind <- vapply(latent, function(node) {
    if (!model$isMultivariate(node)) return(if (isTRUE(model$isDiscrete(node))) "whole" else "real")
    if (model$getDistribution(node) %in% c("dmnorm", "dmvt")) "real" else "rigid"
  }, "")
  own <- lapply(c("real", "whole", "rigid"), function(k) scalars(latent[kind == k]))
  # Whatever `initial` gave to unknown nodes belongs to one chain, and is put in when that starts.
  if (length(unknowns)) values(model, scalars(unknowns)) <- rep(NA_real_, length(scalars(unknowns)))
  blank <- sapply(model$getVarNames(), function(name) model[[name]], simplify = FALSE)
  list2env(list(model = model, inputs = inputs, counted = setdiff(model$getNodeNames(), c(inputs, removed)),
                blank = blank, latent = latent, sizes = lengths(own), own = unlist(own),
                held = scalars(held), monitors = monitors, recorded = scalars(monitors)))
}

# Give each empty node a typical value, parents first, as JAGS does. Or else simulate it.
fill_nodes <- function(model, graph, inputs, typical) {
  nodes <- setdiff(graph$getNodeNames(includeData = FALSE), inputs)
  stochastic <- graph$isStoch(nodes)
  for (run in split(seq_along(nodes), cumsum(stochastic))) {
    node <- nodes[run[1]]
    if (stochastic[run[1]] && anyNA(model[[node]])) {
      value <- try(if (typical) typical_value(model, graph, node) else simulated(model, node), silent = TRUE)
      if (is.numeric(value)) model[[node]] <- value
    }
    if (length(rest <- run[!stochastic[run]])) try(model$calculate(nodes[rest]), silent = TRUE)
  }
}

simulated <- function(model, node) {
  model$simulate(node)
  model[[node]]
}

typical_value <- function(model, graph, node) {
  family <- graph$getDistribution(node)
  if (family %in% c("dflat", "dhalfflat")) return(as.numeric(family == "dhalfflat"))
  whole <- isTRUE(graph$isDiscrete(node))
  if (graph$isMultivariate(node)) {
    if (family == "dmnorm") return(model$getParam(node, "mean"))
    return(if (whole) simulated(model, node) else Reduce(`+`, lapply(1:25, function(i) simulated(model, node))) / 25)
  }
  mean <- if (!graph$isTruncated(node)) try(model$getParam(node, "mean"), silent = TRUE)
  if (!is.numeric(mean) || !is.finite(mean)) mean <- stats::median(replicate(25, simulated(model, node)))
  if (whole) round(mean) else mean
}

# Find values of positive density, given each row of `links` in turn. Returns "", or what went wrong.
nimble_start <- function(built, initial, links, seed, tries) {
  set.seed(seed)
  model <- if (length(built$held)) built$model else built$compiled
  typical <- max(1, NROW(links))
  fault <- NULL
  for (attempt in seq_len(typical + tries)) {
    for (name in names(built$blank)) {
      value <- built$blank[[name]]
      if (name %in% names(initial)) {
        if (length(initial[[name]]) != length(value)) {
          stop("the initial ", name, " must have ", length(value), " elements", call. = FALSE)
        }
        value[is.na(value)] <- initial[[name]][is.na(value)]
      }
      model[[name]] <- value
    }
    if (length(links)) values(model, built$held) <- links[1 + (attempt - 1) %% typical, ]
    suppressWarnings(fill_nodes(model, built$model, built$inputs, attempt <= typical))
    possible <- function(nodes) isTRUE(is.finite(try(suppressWarnings(model$calculate(nodes)), silent = TRUE)))
    stochastic <- intersect(built$model$getNodeNames(stochOnly = TRUE), built$counted)
    if (possible(stochastic)) return("")
    if (is.null(fault)) fault <- c(Find(Negate(possible), stochastic), stochastic[1])[1]
  }
  paste0("the starting density is zero at ", fault, ". Give `initial` values that the data make possible.")
}

nimble_own_values <- function(built) as.numeric(if (length(built$own)) values(built$model, built$own))

nimble_compile <- function(built) {
  if (!is.null(built$mcmc)) return(invisible())
  model <- built$model
  merging <- length(built$held) > 0
  # A node with no data below it is a prediction to NIMBLE, which its samplers would ignore.
  # But a link is set from outside, and so informs its parents just as data do.
  nimbleOptions(MCMCusePredictiveDependenciesInCalculations = merging,
                MCMCusePosteriorPredictiveSampler = !merging)
  plan <- configureMCMC(model, nodes = built$latent, monitors = built$monitors, print = FALSE)
  for (sampler in if (merging) plan$getSamplers()) {
    # A node with no parents is often a scale, whose funnel suits no one step size.
    if (sampler$name == "RW" && sampler$target %in% model$getNodeNames(topOnly = TRUE) &&
        length(model$getDependencies(sampler$target, stochOnly = TRUE)) > 3) {
      do.call(plan$removeSamplers, list(sampler$target))
      do.call(plan$addSampler, list(target = sampler$target, type = "slice"))
    }
  }
  samplers <- vapply(plan$getSamplers(), function(sampler) sampler$name, "")
  built$reversible <- all(grepl("^(RW|RW_block|slice|binary|categorical|conjugate_.*)$", samplers))
  # There and back, a pass of reversible samplers is itself reversible, as dragging needs.
  if (merging && length(samplers)) plan$setSamplerExecutionOrder(c(seq_along(samplers), rev(seq_along(samplers))))
  mcmc <- buildMCMC(plan)
  stepper <- nimbleFunction(
    setup = function(model, mcmc, inputs, counted, recorded) {
      stochastic <- intersect(model$getNodeNames(stochOnly = TRUE), counted)
      count <- length(stochastic)
      width <- length(recorded)
    },
    run = function(x = double(1)) {
      values(model, inputs) <<- x
      returnType(double())
      total <- model$calculate(counted)
      # An impossible value may leave its children undefined.
      if (is.nan(total) | is.na(total)) for (i in 1:count) if (model$getLogProb(stochastic[i]) == -Inf) return(-Inf)
      return(total)
    },
    methods = list(
      step = function(x = double(1)) {
        values(model, inputs) <<- x
        model$calculate(counted)
        mcmc$run(1, reset = FALSE, resetMV = TRUE, progressBar = FALSE, initializeModel = FALSE)
        returnType(double(1))
        return(values(model, inputs))
      },
      record = function(rows = double(2)) {
        out <- matrix(0, dim(rows)[1], width)
        for (i in 1:dim(rows)[1]) {
          values(model, inputs) <<- rows[i, ]
          model$calculate(counted)
          out[i, ] <- values(model, recorded)
        }
        returnType(double(2))
        return(out)
      }
    )
  )
  built$compiled <- compileNimble(model)
  if (!merging) return(invisible(built$mcmc <- compileNimble(mcmc, project = model)))
  parts <- compileNimble(mcmc, stepper(model, mcmc, c(built$own, built$held), built$counted, built$recorded), project = model)
  built$density <- parts[[2]]$run
  built$step <- parts[[2]]$step
  built$record <- parts[[2]]$record
  built$mcmc <- parts[[1]]
  invisible()
}

# The compiled samplers serve many chains, so each starts by forgetting how they were tuned.
nimble_reset <- function(built, seed) {
  set.seed(seed)
  built$mcmc$run(0, reset = TRUE, initializeModel = FALSE)
}

nimble_run <- function(built, fault, draws, warmup, thin) {
  if (nzchar(fault)) {  # Its samplers can sometimes find their own way out.
    built$mcmc$run(200, reset = TRUE)
    if (!is.finite(built$compiled$calculate())) stop(fault, call. = FALSE)
  }
  built$mcmc$run(warmup + draws * thin, nburnin = warmup, thin = thin)
  as.matrix(built$mcmc$mvSamples)
}
