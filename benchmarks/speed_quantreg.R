# Solves the problems that speed_peers.py wrote, timing only the calls to the solver.
#     Rscript speed_quantreg.R FOLDER METHOD Q

suppressMessages(library(quantreg))
options(warn = -1)
args <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(file.path(args[1], "rows.csv"))
problems <- read.csv(file.path(args[1], "problems.csv"))
method <- args[2]
q <- as.numeric(args[3])
solver <- get(paste0("rq.fit.", method))
regressors <- as.matrix(rows[startsWith(names(rows), "x")])

weighted <- function(k) {
  own <- (problems$start[k] + 1):problems$stop[k]
  u <- rows$z[own] - problems$at[k]
  w <- exp(-(u / problems$bandwidth[k])^2 / 2)
  x <- regressors[own, , drop = FALSE]
  shared <- w * cbind(x, u * x)
  entity <- rows$entity[own] - rows$entity[own[1]]
  n <- length(own)
  p <- ncol(shared)
  width <- 2 * (entity[n] + 1)
  columns <- cbind(2 * entity + 1, 2 * entity + 2, matrix(width + seq_len(p), n, p, byrow = TRUE))
  values <- cbind(w, w * u, shared)
  if (method == "sfn") {
    design <- new("matrix.csr", ra = c(t(values)), ja = as.integer(t(columns)),
                  ia = as.integer(1 + (p + 2) * 0:n), dimension = as.integer(c(n, width + p)))
  } else {
    design <- matrix(0, n, width + p)
    design[cbind(rep(seq_len(n), p + 2), c(columns))] <- values
  }
  list(x = design, y = w * rows$y[own])
}

solve_one <- function(problem) solver(problem$x, problem$y, tau = q)$coefficients
solve_or_fail <- function(problem) {
  tryCatch(solve_one(problem), error = function(e) rep(NaN, ncol(problem$x)))
}

# R compiles a function on its second call.
for (warm_up in 1:3) solve_or_fail(weighted(1))
seconds <- 0
objectives <- list()
for (batch in split(seq_len(nrow(problems)), (seq_len(nrow(problems)) - 1) %/% 100)) {
  ready <- lapply(batch, weighted)
  began <- Sys.time()
  coefs <- tryCatch(lapply(ready, solve_one), error = function(e) NULL)
  if (is.null(coefs)) {
    began <- Sys.time()
    coefs <- lapply(ready, solve_or_fail)
  }
  seconds <- seconds + as.numeric(Sys.time() - began, units = "secs")
  objectives[[length(objectives) + 1]] <- mapply(function(problem, coef) {
    resid <- problem$y - c(as.matrix(problem$x %*% coef))
    sum(resid * (q - (resid < 0)))
  }, ready, coefs)
}
writeLines(sprintf("%.17g", c(seconds, unlist(objectives))), file.path(args[1], "answer.txt"))
