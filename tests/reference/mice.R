# Writes mice_long.csv and mice_pooled.csv. Made with R 4.2, mice 3.15 and mitml 0.4.
library(mice)
set.seed(1)
n <- 90
d <- data.frame(x = round(rnorm(n), 2), job = factor(sample(c("clerk", "cook", "nurse"), n, TRUE)))
d$y <- round(d$x + 0.6 * (d$job == "cook") + rnorm(n), 2)
d$z <- rbinom(n, 1, plogis(0.8 * d$x - 0.7 * (d$job == "nurse")))
for (name in names(d)) d[runif(n) < 0.15, name] <- NA
imp <- mice(d, m = 6, printFlag = FALSE)
write.csv(complete(imp, "long", include = TRUE), "mice_long.csv", row.names = FALSE, quote = FALSE)

exact <- glm.control(epsilon = 1e-14)
fits <- list(
  linear = list(with(imp, lm(y ~ job + x)), with(imp, lm(y ~ x)), with(imp, lm(y ~ job))),
  logistic = list(
    with(imp, glm(z ~ job + x, binomial, control = exact)),
    with(imp, glm(z ~ x, binomial, control = exact)),
    with(imp, glm(z ~ job, binomial, control = exact))
  )
)
rows <- NULL
keep <- function(model, what, values) {
  rows <<- rbind(rows, data.frame(model, what, value = sprintf("%.14g", values)))
}
for (model in names(fits)) {
  own <- fits[[model]]
  pooled <- summary(pool(own[[1]]), "all", conf.int = TRUE)
  wanted <- c("estimate", "std.error", "df", "2.5 %", "97.5 %", "p.value", "fmi")
  keep(model, "pool", c(t(pooled[wanted])))
  for (i in 2:3) {
    keep(model, paste("D1", c("job", "x")[i - 1]), c(D1(own[[1]], own[[i]])$result))
    keep(model, paste("D2", c("job", "x")[i - 1]), c(D2(own[[1]], own[[i]])$result))
  }
}
write.csv(rows, "mice_pooled.csv", row.names = FALSE, quote = FALSE)
