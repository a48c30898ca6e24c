# quantreg's least check loss with dummies for each absorbed term. Writes absorbed.csv.
library(quantreg)
data <- read.csv("two_way_panel.csv")
data$region <- data$id %/% 4
data$base <- sin(data$id)
terms <- c("C(id):t" = "factor(id):t", "C(region):t" = "factor(region):t",
           "C(region):C(t)" = "factor(region):factor(t)", "base:C(t)" = "base:factor(t)")
cases <- expand.grid(controls = names(terms), q = c(0.2, 0.5), stringsAsFactors = FALSE)
cases$objective <- mapply(function(controls, q) {
  design <- model.matrix(as.formula(paste("~ x + v + factor(id) + factor(t) +", terms[controls])), data)
  pivoted <- qr(design)
  resid <- suppressWarnings(rq.fit(design[, pivoted$pivot[seq_len(pivoted$rank)]], data$y, q))$residuals
  sum(resid * (q - (resid < 0)))
}, cases$controls, cases$q)
write.csv(format(cases, digits = 15), "absorbed.csv", row.names = FALSE, quote = FALSE)
