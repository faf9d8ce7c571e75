"""Translation of PyTensor graphs to programs of NumPy calls."""
