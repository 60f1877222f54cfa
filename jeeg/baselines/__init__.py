"""scikit-learn and pyRiemann pipelines."""
