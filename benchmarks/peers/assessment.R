# Compiles the template that its first argument names, with these flags and this framework. For each line of input, it
# then fits that with standard errors, and prints
# the seconds, nll, the estimates and their errors. The data and the start are in NAME.R.
suppressMessages(library(TMB))
name <- commandArgs(TRUE)[1]
invisible(capture.output(compile(paste0(name, ".cpp"), commandArgs(TRUE)[2], framework = commandArgs(TRUE)[3])))
invisible(dyn.load(dynlib(name)))
source(paste0(name, ".R"))
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  began <- Sys.time()
  model <- MakeADFun(data, start, random = random, DLL = name, silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr, control = list(eval.max = 1e4, iter.max = 1e4))
  errors <- sqrt(diag(sdreport(model)$cov.fixed))
  cat("result", as.numeric(Sys.time() - began, units = "secs"), best$objective, best$par, errors, "\n")
  flush(stdout())
}
