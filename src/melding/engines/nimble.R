# JAGS takes sum(x[3:3]). To NIMBLE that is a sum of a scalar, and an error, so write x[3].
unreduce <- function(code, values) {
  if (!is.call(code)) return(code)
  for (i in seq_along(code)[-1]) if (is.call(code[[i]])) code[[i]] <- unreduce(code[[i]], values)
  reduces <- as.character(code[[1]])[1] %in% c("sum", "prod", "mean") && length(code) == 2
  if (!reduces || !is.call(code[[2]]) || !identical(code[[2]][[1]], as.name("["))) return(code)
  node <- code[[2]]
  for (i in 3:length(node)) {
    index <- tryCatch(eval(node[[i]], values, baseenv()), error = function(e) NULL)
    if (length(index) != 1) return(code)
    node[[i]] <- as.numeric(index)
  }
  node
}

# Remove loops over empty ranges, as JAGS does, by splitting the loops around them. On the way,
# note each variable's size in `found$sizes`, since NIMBLE needs that to read x[].
prune <- function(code, values, found) {
  if (!is.call(code)) return(code)
  head <- as.character(code[[1]])[1]
  if (head == "{") return(as.call(c(as.name("{"), lapply(as.list(code)[-1], prune, values, found))))
  if (head != "for") {
    node <- code[[2]]
    while (is.call(node) && !identical(node[[1]], as.name("["))) node <- node[[2]]  # logit(p[i])
    name <- as.character(if (is.call(node)) node[[2]] else node)
    if (head == "~") found$stochastic <- union(found$stochastic, name)
    if (is.call(node)) {
      last <- function(i) tryCatch(max(eval(node[[i]], values, baseenv())), error = function(e) NA_real_)
      ends <- vapply(3:length(node), last, 0)
      found$sizes[[name]] <- if (is.null(found$sizes[[name]])) ends else pmax(found$sizes[[name]], ends)
    }
    return(unreduce(code, values))
  }
  range <- code[[3]]
  while (is.call(range) && identical(range[[1]], as.name("("))) range <- range[[2]]
  steps <- eval(range, values, baseenv())
  if (is.call(range) && identical(range[[1]], as.name(":")) && steps[1] > steps[length(steps)]) {
    return(quote({}))
  }
  bodies <- lapply(as.numeric(steps), function(step) {
    do.call(substitute, list(code[[4]], stats::setNames(list(step), as.character(code[[2]]))))
  })
  pruned <- lapply(bodies, prune, values, found)
  same <- mapply(identical, pruned, bodies)
  if (all(same)) return(code)
  # NIMBLE compiles each statement apart, so runs of steps that need no change stay loops.
  starts <- !same | c(TRUE, !same[-length(same)] | diff(steps) != 1)
  pieces <- lapply(unname(split(seq_along(steps), cumsum(starts))), function(run) {
    if (length(run) == 1) return(pruned[[run]])
    code[[3]] <- call(":", as.numeric(steps[run[1]]), as.numeric(steps[run[length(run)]]))
    code
  })
  as.call(c(as.name("{"), pieces))
}

flatten <- function(code) {
  if (is.call(code) && identical(code[[1]], as.name("{"))) {
    return(do.call(c, c(list(list()), lapply(as.list(code)[-1], flatten))))
  }
  if (is.call(code) && identical(code[[1]], as.name("for"))) {
    body <- flatten(code[[4]])
    if (!length(body)) return(list())
    code[[4]] <- as.call(c(as.name("{"), body))
  }
  list(code)
}

# Build and compile a model whose `held` nodes are set from outside and whose other unknowns
# NIMBLE's own samplers update. Returns functions of the compiled objects.
nimble_compile <- function(code, data, initial, held, monitors) {
  suppressPackageStartupMessages(library(nimble))
  nimbleOptions(verbose = FALSE, MCMCprogressBar = FALSE, checkModel = FALSE)
  found <- new.env()
  found$sizes <- list()
  pruned <- prune(parse(text = code, keep.source = FALSE)[[1]], data, found)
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
