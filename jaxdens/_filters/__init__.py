"""The likelihood of a model whose state is hidden."""
