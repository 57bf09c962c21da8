# Modules belong to the whole process, so each run puts away those that it did not ask for.
jags_modules <- function(wanted) {
  for (name in setdiff(rjags::list.modules(), c("basemod", "bugs"))) rjags::unload.module(name, quiet = TRUE)
  for (name in wanted) rjags::load.module(name, quiet = TRUE)
}

jags_compile <- function(code, data, initial, seed) {
  start <- c(initial, list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = seed))
  file <- textConnection(code)
  on.exit(close(file))
  rjags::jags.model(file, data, start, n.chains = 1, n.adapt = 0, quiet = TRUE)
}

jags_run <- function(model, monitors, draws, warmup, thin) {
  unknown <- setdiff(monitors, stats::variable.names(model))
  if (length(unknown)) stop("the model has no node ", unknown[1], call. = FALSE)
  rjags::adapt(model, ceiling(warmup / 2), end.adaptation = TRUE, progress.bar = "none")
  stats::update(model, ceiling(warmup / 2) + 1, progress.bar = "none")
  chain <- rjags::coda.samples(model, monitors, draws * thin, thin, na.rm = FALSE, progress.bar = "none")
  as.matrix(chain[[1]])
}
