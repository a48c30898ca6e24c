# Least check losses from quantreg, for tests/reference/test_quantreg_objectives.py.
#
# Run from the project's root, with FCQR_PANELS naming the directory of the real panels:
#     Rscript tests/reference/objectives.R
# It writes objectives.csv and the two made-up panels. Growth rates, lags, weights and
# designs are all built here, so the values owe nothing to fcqr.

suppressMessages(library(quantreg))
here <- function(name) file.path("tests", "reference", name)
real <- function(name) read.csv(file.path(Sys.getenv("FCQR_PANELS"), name))

back <- function(values, entity, period, k) {
  values[match(paste(entity, period - k), paste(entity, period))]
}

panel <- function(entity, y, x1, x2, z) {
  rows <- data.frame(entity, y, x1, x2, z)
  rows <- rows[complete.cases(rows), ]
  rows[order(rows$entity, method = "radix"), ]
}

made_up <- function(name, tied) {
  set.seed(1)
  entity <- rep(1:8, times = seq(24, 52, by = 4))
  n <- length(entity)
  z <- round(runif(n), if (tied) 1 else 4)
  x1 <- round(rnorm(n), if (tied) 0 else 4)
  x2 <- if (tied) rbinom(n, 1, 0.5) else round(rexp(n), 4)
  y <- round(sin(3 * z) * x1 + z * x2 + entity / 4 + rt(n, 3), if (tied) 0 else 4)
  rows <- panel(entity, y, x1, x2, z)
  write.csv(rows, here(name), row.names = FALSE, quote = FALSE)
  rows
}

texas <- function() {
  d <- read.csv(file.path("fcqr", "datasets", "texas_housing.csv.gz"))
  month <- match(d$month, sort(unique(d$month)))
  growth <- function(v) {
    v <- log(ifelse(v > 0, v, NA))
    100 * (v - back(v, d$city, month, 12))
  }
  statewide <- ave(d$inventory, month, FUN = function(v) median(v, na.rm = TRUE))
  panel(d$city, growth(d$price), growth(d$sales), growth(d$listings),
        back(statewide, d$city, month, 12))
}

house_prices <- function(d, entity) {
  quarter <- match(d$quarter, sort(unique(d$quarter)))
  panel(d[[entity]], d$hp, d$pop, back(d$inc, d[[entity]], quarter, 1), d$inflation)
}

# Each panel with its evaluation points and a Gaussian bandwidth that needs no widening.
cases <- list(
  simulated = list(made_up("simulated.csv", FALSE), c(0.1, 0.5, 0.9), 0.3),
  tied = list(made_up("tied.csv", TRUE), c(0.1, 0.5, 0.9), 0.35),
  texas = list(texas(), c(5.2, 6, 7.5), 0.8),
  uk = list(house_prices(subset(real("uk_house_prices.csv"), quarter <= "2016Q4"), "lad"),
            c(0.5, 1.8, 4), 0.8),
  us = list(house_prices(real("us_state_house_prices.csv"), "state"), c(1, 3, 9), 1.5),
  pwt = list(with(real("pwt_growth.csv"),
                  panel(isocode, growth, csh_i, pop_growth, log_gdppc_lag)), c(8, 8.8, 9.5), 1.5)
)

kernels <- list(
  gaussian = function(u) exp(-u^2 / 2),
  epanechnikov = function(u) pmax(1 - u^2, 0),
  triangular = function(u) pmax(1 - abs(u), 0),
  biweight = function(u) pmax(1 - u^2, 0)^2
)

# The exact simplex where a dense design is small enough, else the sparse interior point.
least_loss <- function(rows, own, shared, w, q) {
  dummies <- outer(rows$entity, unique(rows$entity), "==")
  x <- w * do.call(cbind, c(list(shared), lapply(own, function(column) dummies * column)))
  y <- w * rows$y
  coef <- if (ncol(x) <= 40) {
    suppressWarnings(rq.fit.br(x[w > 0, ], y[w > 0], q))$coefficients
  } else {
    control <- list(small = 1e-10, tmpmax = 1e6)
    rq.fit.sfn(SparseM::as.matrix.csr(x), y, q, control = control)$coefficients
  }
  resid <- y - x %*% coef
  sum(resid * (q - (resid < 0)))
}

local_loss <- function(rows, q, at, bandwidth, kernel) {
  x <- cbind(rows$x1, rows$x2)
  u <- rows$z - at
  least_loss(rows, list(1, u), cbind(x, u * x), kernels[[kernel]](u / bandwidth), q)
}

found <- list()
record <- function(name, problem, n_entities, entity, q, at, bandwidth, kernel, objective) {
  found[[length(found) + 1]] <<- data.frame(
    panel = name, problem, n_entities, entity, q, at, bandwidth, kernel,
    objective = sprintf("%.14g", objective)
  )
}

for (name in names(cases)) {
  rows <- cases[[name]][[1]]
  points <- cases[[name]][[2]]
  h <- cases[[name]][[3]]
  entities <- unique(rows$entity)
  first <- function(n) rows[rows$entity %in% entities[seq_len(n)], ]
  for (q in c(0.05, 0.5, 0.75)) {
    for (entity in entities[c(2, 5, 8)]) for (at in points) {
      loss <- local_loss(rows[rows$entity == entity, ], q, at, h, "gaussian")
      record(name, "entity", 8, entity, q, at, h, "gaussian", loss)
    }
    for (n in unique(c(8, length(entities)))) {
      for (at in points) {
        record(name, "pooled", n, NA, q, at, h, "gaussian",
               local_loss(first(n), q, at, h, "gaussian"))
      }
      loss <- least_loss(first(n), list(1), cbind(first(n)$x1, first(n)$x2), rep(1, nrow(first(n))), q)
      record(name, "linear", n, NA, q, NA, NA, NA, loss)
    }
  }
  if (name %in% c("simulated", "tied", "texas")) for (kernel in names(kernels)[-1]) {
    at <- points[2]
    loss <- local_loss(rows[rows$entity == entities[8], ], 0.25, at, 2 * h, kernel)
    record(name, "entity", 8, entities[8], 0.25, at, 2 * h, kernel, loss)
    loss <- local_loss(first(8), 0.25, at, 2 * h, kernel)
    record(name, "pooled", 8, NA, 0.25, at, 2 * h, kernel, loss)
  }
}

out <- file(here("objectives.csv"), "w")
writeLines(sprintf("# Made by objectives.R with quantreg %s on R %s.",
                   packageVersion("quantreg"), getRversion()), out)
write.csv(do.call(rbind, found), out, row.names = FALSE, quote = FALSE, na = "")
close(out)
