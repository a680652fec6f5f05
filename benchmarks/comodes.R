# One chain of CoModes. Arguments: a CSV file, the number of classes, a seed and, to shorten it, iterations.
arguments <- commandArgs(trailingOnly = TRUE)
suppressMessages(library(CoModes))
rows <- read.csv(arguments[1], colClasses = "factor")
numbers <- as.integer(arguments[-1])
set.seed(numbers[2])
shortened <- if (length(numbers) > 2) list(Gibbs_iter = numbers[3], burnin = numbers[3], EM_init = 2)
call <- c(list(rows, numbers[1], Gibbs_init = 1), shortened)
seconds <- system.time(found <- do.call(CoModescluster, call))[["elapsed"]]
cat(seconds, format(found@criteria@bic, digits = 12), "\n")
cat(names(found@model@sigma), "\n")
cat(found@model@sigma, "\n")
write.table(found@model@modes, row.names = FALSE, col.names = FALSE)
