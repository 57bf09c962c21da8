# What a BUGS program says of its links before any data: this needs only base R.

# All that an argument of a stated prior may call. Nothing else of R is in reach.
ARITHMETIC <- list2env(parent = emptyenv(), c(
  mget(c("+", "-", "*", "/", "^", "(", "[", "[<-", "<-", ":", "c", "abs", "exp", "log", "sqrt", "length",
         "sum", "min", "max"), baseenv()),
  list(pow = `^`, inverse = solve.default, mean = mean.default, ilogit = stats::plogis, expit = stats::plogis, logit = stats::qlogis)
))

# The statements that define `name`, with the loops around them written out.
unrolled <- function(code, name, values) {
  if (!name %in% vapply(statements(code), defined_by, "")) return(list())
  each <- function(pieces) do.call(c, c(list(list()), lapply(pieces, unrolled, name, values)))
  if (is_call_to(code, "{")) return(each(as.list(code)[-1]))
  if (!is_call_to(code, "for")) return(list(code))
  steps <- as.numeric(eval(code[[3]], values))
  if (is.unsorted(steps)) return(list())
  each(lapply(steps, function(step) do.call(substitute, list(code[[4]], stats::setNames(list(step), as.character(code[[2]]))))))
}

# The subscripts of a node's elements, a row for each.
elements_of <- function(node, values) {
  if (is.name(node)) return(matrix(0, 1, 0))
  if (!is_call_to(node, "[")) stop("it is computed")
  ranges <- lapply(as.list(node)[-(1:2)], function(range) if (!identical(range, quote(expr = ))) eval(range, values))
  if (!all(lengths(ranges))) stop("its size is left out")
  unname(as.matrix(expand.grid(ranges)))
}

# The data, and every other variable as a promise: its value, if it is computed from data alone.
fixed_values <- function(code, data) {
  values <- list2env(data, parent = ARITHMETIC)
  promise <- function(name) delayedAssign(name, assign.env = values, {
    scope <- new.env(parent = values)
    found <- unrolled(code, name, values)
    if (any(vapply(found, is_call_to, NA, "~"))) stop("its distribution depends on ", name, call. = FALSE)
    places <- do.call(rbind, lapply(found, function(s) elements_of(s[[2]], values)))
    scope[[name]] <- if (ncol(places)) array(NA_real_, apply(places, 2, max))
    for (statement in found) eval(statement, scope)
    scope[[name]]
  })
  for (name in setdiff(vapply(statements(code), defined_by, ""), c(names(data), names(ARITHMETIC)))) promise(name)
  values
}

# For each statement of `name`: its elements, and its distribution if the arguments are fixed.
bugs_statements <- function(text, data, name) {
  code <- with_lengths(parse(text = text, keep.source = FALSE)[[1]], data)
  values <- fixed_values(code, data)
  lapply(unrolled(code, name, values), function(statement) {
    node <- statement[[2]]
    while (is.call(node) && !is_call_to(node, "[")) node <- node[[2]]  # logit(p[i])
    described <- function() {
      if (!is_call_to(statement, "~")) stop("it is computed")
      family <- statement[[3]]
      bounds <- c(-Inf, Inf)
      if (is_call_to(family, c("T", "I"))) {
        for (i in seq_along(family)[-(1:2)]) {
          if (!identical(family[[i]], quote(expr = ))) bounds[i - 2] <- eval(family[[i]], values)
        }
        family <- family[[2]]
      }
      arguments <- lapply(as.list(family)[-1], function(argument) eval(argument, values) + 0)
      if (anyNA(unlist(arguments))) stop("its distribution depends on missing data")
      keywords <- if (is.null(names(arguments))) rep("", length(arguments)) else names(arguments)
      list("", as.character(family[[1]]), keywords, unname(arguments), bounds)
    }
    found <- suppressWarnings(tryCatch(described(), error = function(e) list(conditionMessage(e))))
    # JAGS takes a whole vector by its name, as b or b[], and its size from its first argument.
    is_whole <- is.name(node) || identical(as.list(node)[-(1:2)], list(quote(expr = )))
    if (is_whole && length(found) > 1 && grepl("^(dmnorm|ddir)", found[[2]])) {
      node <- call("[", as.name(name), seq_along(found[[4]][[1]]))
    }
    c(list(elements_of(node, values) + 0), found)
  })
}

# The program with only these variables and what they come from. Data are taken as constants.
bugs_prior_program <- function(text, data, wanted) {
  code <- with_lengths(parse(text = text, keep.source = FALSE)[[1]], data)
  complete <- names(Filter(Negate(anyNA), data))
  repeat {
    needed <- Filter(function(s) defined_by(s) %in% setdiff(wanted, complete), statements(code))
    more <- setdiff(unlist(lapply(needed, all.vars)), wanted)
    if (!length(more)) break
    wanted <- c(wanted, more)
  }
  for (s in needed) {
    if (is_call_to(s, "~") && defined_by(s) %in% names(data)) stop("it depends on ", defined_by(s), ", which is partly data", call. = FALSE)
  }
  only <- function(code) {
    if (is_call_to(code, "{")) return(as.call(c(as.name("{"), lapply(as.list(code)[-1], only))))
    if (is_call_to(code, "for")) code[[4]] <- only(code[[4]])
    else if (!defined_by(code) %in% setdiff(wanted, complete)) return(quote({}))
    else if (is_call_to(code, "~") && is_call_to(code[[3]], "I")) code[[3]][[1]] <- as.name("T")
    code
  }
  kept <- as.call(c(as.name("{"), flatten(only(code))))
  paste(c("model", deparse(kept, width.cutoff = 500L, control = "digits17")), collapse = "\n")
}
