# Writes kernel_sandwich_panel.csv and kernel_sandwich.csv. Run from this folder:
#   Rscript kernel_sandwich.R
# The design is that of the pooled local linear problem at z = 0.5 with equal weights.
library(quantreg)
set.seed(1)
entities <- 10
periods <- 150
n <- entities * periods
panel <- data.frame(
  entity = rep(seq_len(entities), each = periods),
  z = round(runif(periods), 4),
  x1 = round(rnorm(n), 3),
  x2 = round(runif(n, 0, 3), 3)
)
errors <- rnorm(n)
signal <- with(panel, entity / 3 + (1 + z) * x1 - x2)
panel$equal <- round(signal + errors, 4)
panel$unequal <- round(signal + errors * sqrt(0.25 + panel$x1^2), 4)
write.csv(panel, "kernel_sandwich_panel.csv", row.names = FALSE, quote = FALSE)

u <- panel$z - 0.5
own <- model.matrix(~ 0 + factor(entity), panel)
design <- cbind(panel$x1, panel$x2, u * panel$x1, u * panel$x2, own, u * own)
colnames(design) <- NULL
rows <- list()
for (response in c("equal", "unequal")) {
  for (q in c(0.25, 0.5, 0.75)) {
    fit <- summary(rq(panel[[response]] ~ 0 + design, tau = q), se = "ker", covariance = TRUE)
    # The entity dummies add up to one, so their block of H sums the rows' densities.
    density <- sum(diag(solve(fit$Hinv))[4 + seq_len(entities)]) / n
    rows[[length(rows) + 1]] <- data.frame(
      response, q, term = 0:1, coef = fit$coefficients[1:2, 1],
      std_err = fit$coefficients[1:2, 2], density
    )
  }
}
write.csv(do.call(rbind, rows), "kernel_sandwich.csv", row.names = FALSE, quote = FALSE)
