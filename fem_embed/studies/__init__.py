"""Many windows: sweeps over the radius and ensembles over realisations."""
