jags_compile <- function(code, data, initial, modules, seed) {
  # Modules belong to the whole process, so each run puts away those that it did not ask for.
  for (name in setdiff(rjags::list.modules(), c("basemod", "bugs"))) rjags::unload.module(name, quiet = TRUE)
  for (name in modules) rjags::load.module(name, quiet = TRUE)
  advice <- NULL
  start <- function() {  # rjags asks once the model has compiled, so any later failure is to start it.
    advice <<- ". Give `initial` values that the data make possible."
    c(initial, list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed))
  }
  file <- textConnection(code)
  on.exit(close(file))
  tryCatch(rjags::jags.model(file, data, start, n.chains = 1, n.adapt = 0, quiet = TRUE),
           error = function(e) stop(trimws(conditionMessage(e)), advice, call. = FALSE))
}

jags_run <- function(model, monitors, draws, warmup, thin) {
  # Of the monitors that are not nodes, only the deviance exists for a single chain.
  for (name in setdiff(monitors, stats::variable.names(model))) {
    if (name == "deviance") rjags::load.module("dic", quiet = TRUE) else stop("the model has no node ", name, call. = FALSE)
  }
  rjags::adapt(model, ceiling(warmup / 2), end.adaptation = TRUE, progress.bar = "none")
  stats::update(model, ceiling(warmup / 2) + 1, progress.bar = "none")
  chain <- rjags::coda.samples(model, monitors, draws * thin, thin, na.rm = FALSE, progress.bar = "none")
  as.matrix(chain[[1]])
}
