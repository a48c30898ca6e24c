# Writes two_way.csv: quantreg's least weighted loss on two_way_panel.csv, with dummies for
# entities and periods. Run it in this folder with Rscript.
suppressMessages(library(quantreg))
data <- read.csv("two_way_panel.csv")
levels <- c(0.1, 0.25, 0.5, 0.8)
objective <- sapply(levels, function(q) {
  fit <- suppressWarnings(rq(y ~ x + v + w + factor(id) + factor(t), q, data, weights = weight))
  resid <- data$y - model.matrix(fit$terms, data) %*% coef(fit)
  sum(data$weight * resid * (q - (resid < 0)))
})
write.csv(data.frame(q = levels, objective = sprintf("%.12g", objective)), "two_way.csv",
          row.names = FALSE, quote = FALSE)
