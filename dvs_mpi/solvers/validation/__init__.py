"""`--cv`: a model that predicts, with its size and its ridge chosen by cross-validation."""
