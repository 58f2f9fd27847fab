"""The adaptive CARR model: a Gaussian prior on β whose parts have learnt sizes."""
