"""pandapower networks, as objects or JSON. Nothing here imports pandapower."""
