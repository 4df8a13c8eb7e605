# The Poisson form of Muff, Signer & Fieberg (2020), on a table from make_steps.py.
#   Rscript glmmtmb.R TABLE.csv THREADS AUTOPAR PROFILE
suppressPackageStartupMessages({
  library(data.table)
  library(glmmTMB)
})
arguments <- commandArgs(trailingOnly = TRUE)
steps <- fread(arguments[1])
terms <- setdiff(names(steps), c("id", "step_id_", "case_"))
steps[, stratum := factor(paste(id, step_id_))]

# Its optimiser does far better on standardised covariates.
spreads <- sapply(terms, function(term) sd(steps[[term]]))
for (term in terms) set(steps, j = term, value = as.numeric(scale(steps[[term]])))

slopes <- sprintf("(0 + %s | id)", terms)
model <- reformulate(c("-1", terms, "(1 | stratum)", slopes), response = "case_")
seconds <- system.time(fit <- glmmTMB(
  model, data = steps, family = poisson, se = FALSE,
  map = list(theta = factor(c(NA, seq_along(terms)))),
  start = list(theta = c(log(1000), rep(log(0.2), length(terms)))),
  control = glmmTMBControl(
    parallel = list(n = as.integer(arguments[2]), autopar = as.logical(arguments[3])),
    profile = as.logical(arguments[4])
  )
))[["elapsed"]]

means <- sprintf('"%s": %.6g', terms, fixef(fit)$cond[terms] / spreads)
cat(sprintf(
  '{"seconds": %.2f, "converged": %s, "version": "%s", "means": {%s}}\n',
  seconds, tolower(fit$fit$convergence == 0), packageVersion("glmmTMB"), paste(means, collapse = ", ")
))
