"""Dynamic panels in GMM formulas: lags as instruments, and equations in differences."""
