"""power-grid-model input data, as arrays or JSON. Nothing here imports power-grid-model."""
