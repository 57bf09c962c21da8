# BUGS as JAGS and WinBUGS read it, rewritten so that NIMBLE reads it alike. This needs only base R.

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

is_call_to <- function(code, names) is.call(code) && as.character(code[[1]])[1] %in% names

# Every statement, from inside any loops. A loop counts as one that defines its index by its range.
statements <- function(code) {
  if (is_call_to(code, "{")) return(do.call(c, c(list(list()), lapply(as.list(code)[-1], statements))))
  if (is_call_to(code, "for")) return(c(call("<-", code[[2]], code[[3]]), statements(code[[4]])))
  list(code)
}

defined_by <- function(statement) all.vars(statement[[2]])[1]

# NIMBLE knows the lengths of constants only, and observations are not among those.
with_lengths <- function(code, data) {
  if (is_call_to(code, "length") && length(all.vars(code)) == 1 && all.vars(code) %in% names(data)) {
    return(as.numeric(eval(code, data, baseenv())))
  }
  if (is.call(code)) for (i in seq_along(code)[-1]) if (is.call(code[[i]])) code[[i]] <- with_lengths(code[[i]], data)
  code
}

# JAGS takes a whole array by its name, as in dcat(w). NIMBLE needs w[1:3].
with_subscripts <- function(code, data, sizes) {
  shape <- function(value) if (is.null(dim(value))) length(value) else dim(value)
  sizes <- c(sizes, lapply(Filter(function(value) length(value) > 1, data), shape))
  whole <- Filter(function(s) is_call_to(s, c("~", "<-")) && is.name(s[[2]]), flatten(code))
  for (s in rep(whole, 3)) {  # One whose size is not yet known may follow from a later one.
    multivariate <- is_call_to(s[[3]], c("dmnorm", "ddirch", "ddirich", "dmulti", "dwish", "dmvt"))
    source <- if (is_call_to(s, "<-")) s[[3]] else if (multivariate) s[[3]][[2]]
    ones <- sapply(all.vars(source), function(name) {
      if (name %in% names(data)) data[[name]] else if (name %in% names(sizes)) array(1, sizes[[name]]) else 1
    }, simplify = FALSE)
    value <- tryCatch(suppressWarnings(eval(source, ones, asNamespace("nimble"))), error = function(e) 1)
    if (length(value) > 1) sizes[[defined_by(s)]] <- shape(drop(value))
  }
  spell <- function(code) {
    if (is.name(code) && as.character(code) %in% names(sizes)) {
      ranges <- lapply(as.numeric(sizes[[as.character(code)]]), function(n) call(":", 1, n))
      return(as.call(c(as.name("["), code, ranges)))
    }
    if (!is.call(code)) return(code)
    for (i in seq_along(code)[-(if (is_call_to(code, c("[", "for"))) 1:2 else 1)]) {
      if (!identical(code[[i]], quote(expr = ))) code[[i]] <- spell(code[[i]])
    }
    code
  }
  spell(code)
}

# R would read a missing T as TRUE, and NIMBLE any other missing name as NA.
check_constants <- function(code, given) {
  missing <- setdiff(all.vars(code), c(given, vapply(statements(code), defined_by, "")))
  if (length(missing)) stop(missing[1], " is used, but is neither defined nor among the data", call. = FALSE)
}

# I(,) is censoring in WinBUGS. That equals truncation only if nothing in the statement is unknown.
check_censoring <- function(code, data) {
  all <- statements(code)
  known <- names(Filter(Negate(anyNA), data))
  unknown <- setdiff(vapply(Filter(function(s) is_call_to(s, "~"), all), defined_by, ""), known)
  repeat {
    follows <- Filter(function(s) is_call_to(s, "<-") && any(all.vars(s[[3]]) %in% unknown), all)
    more <- setdiff(vapply(follows, defined_by, ""), unknown)
    if (!length(more)) break
    unknown <- c(unknown, more)
  }
  for (s in all) {
    if (is_call_to(s, "~") && is_call_to(s[[3]], "I") && any(all.vars(s[[3]]) %in% unknown)) {
      stop(defined_by(s), " is censored by I(,), which would be read as truncation. For censoring use ",
           "dinterval, and for truncation write T(,)", call. = FALSE)
    }
  }
}

# A density, probability or quantile function takes BUGS's parameters in JAGS, and R's in NIMBLE.
# Each entry has NIMBLE's name, and its arguments in terms of JAGS's a, b and c.
IN_NIMBLE <- list(
  norm = quote(norm(mean = a, sd = 1 / sqrt(b))),
  lnorm = quote(lnorm(meanlog = a, sdlog = 1 / sqrt(b))),
  logis = quote(logis(location = a, scale = 1 / b)),
  gamma = quote(gamma(shape = a, rate = b)),
  exp = quote(exp(rate = a)),
  dexp = quote(dexp(location = a, scale = 1 / b)),
  weib = quote(weibull(shape = a, scale = b^(-1 / a))),
  t = quote(t_nonstandard(df = c, mu = a, sigma = 1 / sqrt(b))),
  bin = quote(binom(size = b, prob = a)),
  negbin = quote(nbinom(size = b, prob = a)),
  chisqr = quote(chisq(df = a))
)
# NIMBLE would take these too, and mean something else.
AMBIGUOUS <- c("norm", "lnorm", "logis", "dexp")

in_nimbles_terms <- function(code, found) {
  if (!is.call(code)) return(code)
  if (is_call_to(code, "~")) {  # A distribution is not a function, though its arguments may hold one.
    inside <- function(d) {
      for (i in seq_along(d)[-1]) {
        if (is.call(d[[i]])) d[[i]] <- if (i == 2 && is_call_to(d, c("T", "I"))) inside(d[[i]]) else in_nimbles_terms(d[[i]], found)
      }
      if (is_call_to(d, "I")) d[[1]] <- as.name("T")
      d
    }
    code[[3]] <- inside(code[[3]])
    return(code)
  }
  for (i in seq_along(code)[-1]) if (is.call(code[[i]])) code[[i]] <- in_nimbles_terms(code[[i]], found)
  name <- as.character(code[[1]])[1]
  family <- substring(name, 2)
  form <- if (grepl("^[dpq]", name) && is.null(names(code))) IN_NIMBLE[[family]]
  if (is.null(form) || length(code) != length(form) + 1) return(code)
  given <- lapply(as.list(code)[-(1:2)], function(argument) call("(", argument))
  form <- do.call(substitute, list(form, stats::setNames(given, letters[seq_along(given)])))
  if (family %in% AMBIGUOUS && !identical(code[[4]], 1)) found$ambiguous <- union(found$ambiguous, name)
  as.call(c(as.name(paste0(substring(name, 1, 1), form[[1]])), code[[2]], as.list(form)[-1]))
}

# The functions whose arguments were ambiguous. What NIMBLE cannot be made to read is an error.
nimble_check <- function(text, data, given) {
  code <- parse(text = text, keep.source = FALSE)[[1]]
  check_constants(code, c(names(data), given))
  check_censoring(code, data)
  found <- new.env()
  in_nimbles_terms(code, found)
  as.character(found$ambiguous)
}
