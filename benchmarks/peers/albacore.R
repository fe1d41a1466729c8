# For each line of input, fits albacore with its profile intervals. Prints the seconds, nll, and each interval.
suppressMessages(library(TMB))
invisible(capture.output(compile("albacore.cpp", "-O3 -march=native")))
invisible(dyn.load(dynlib("albacore")))
rows <- read.csv("albacore.csv")
data <- list(landings = rows$catch, log_index = log(rows$cpue), sigma = 0.05)
start <- list(log_r = log(0.3), log_K = log(250), log_q = log(0.25), log_tau = log(0.1), z = log(rows$cpue / 70))
input <- file("stdin", "r")
while (length(readLines(input, 1))) {
  began <- Sys.time()
  model <- MakeADFun(data, start, random = "z", DLL = "albacore", silent = TRUE)
  best <- nlminb(model$par, model$fn, model$gr)
  ends <- sapply(1:4, function(k) confint(tmbprofile(model, k, h = 0.03, ytol = 2, ystep = 0.8, trace = FALSE)))
  cat("result", as.numeric(Sys.time() - began, units = "secs"), best$objective, exp(ends), "\n")
  flush(stdout())
}
