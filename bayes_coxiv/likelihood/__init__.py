"""The one likelihood, which is the compiled twin of `model/`, and its PyTensor Op."""
